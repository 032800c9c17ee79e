"""A user's own NumPyro model, as a target for NUTS and as a density."""

from jsetclass.models.montecarlo.custom._checked import checked_model
from jsetclass.models.montecarlo.custom._draws import CustomDraws
from jsetclass.models.montecarlo.custom._fit import fit
from jsetclass.models.montecarlo.custom._model import NumPyroModel

__all__ = ["CustomDraws", "NumPyroModel", "checked_model", "fit"]
