"""A user's own NumPyro model, as a target for NUTS and as a density."""

from jsetclass.models.montecarlo.custom._draws import CustomDraws
from jsetclass.models.montecarlo.custom._problems import CustomProblems

__all__ = ["CustomDraws", "CustomProblems"]
