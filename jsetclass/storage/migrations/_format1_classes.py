"""Stand-ins for the classes that pickles of format 1 name, and that are gone."""

from collections import namedtuple
from typing import Any

from jsetclass.storage._pickling import blank

Conjugate = namedtuple("Conjugate", "origin gram df d")
Costs = namedtuple("Costs", "reward choice regression unit")
Covariates = namedtuple("Covariates", "columns categories")
Evidence = namedtuple("Evidence", "values y cost_design")
Scaling = namedtuple("Scaling", "kept centre spread n_covariates n_traits")


class EllipticalDraws:
    """The attributes of a built-in family's draws."""


class CustomDraws:
    """The attributes of a NumPyro model's draws."""


class Model:
    """It may have been pickled by itself, so it turns into today's when it gets its attributes.

    It keeps them too, for the migration of an estimator that holds it.
    """

    def __setstate__(self, old: dict[str, Any]) -> None:
        self.__class__ = type(blank("jsetclass.models.Model"))
        self.__setstate__(old)
        self._in_format_1 = old
