"""A user's own NumPyro model: traced, checked, fitted and stored."""

from jsetclass.models.sampling.custom._checks import checked_model
from jsetclass.models.sampling.custom._draws import CustomDraws, fit
from jsetclass.models.sampling.custom._model import TracedModel

__all__ = ["CustomDraws", "TracedModel", "checked_model", "fit"]
