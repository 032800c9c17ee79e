"""A user's own NumPyro model, as a target for NUTS and as a density."""

from jsetclass.models.montecarlo.custom._draws import OwnDraws
from jsetclass.models.montecarlo.custom._problems import OwnProblems

__all__ = ["OwnDraws", "OwnProblems"]
