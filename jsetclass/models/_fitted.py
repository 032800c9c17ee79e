"""What every method gives back. ``models.fit`` and the array functions are views of it."""

from typing import Any, NamedTuple

from jsetclass.models._chains import Health
from jsetclass.models._likelihood import Likelihood
from jsetclass.models._predictor import Predictor
from jsetclass.models.conjugate import ConjugateFit, Distance, Posteriors
from jsetclass.models.data import Standardiser
from jsetclass.models.draws import Parameters
from jsetclass.models.sampling import Drawn, Estimates

MOST_REFERENCE_ROWS = 20_000


class ClassPosteriors(NamedTuple):
    """The makings of a ``Posterior``. The ``draws`` are by name, with axes (N, L, ...).

    New rows are answered by the ``exact`` form or by what was ``drawn``, in its ``units`` unless
    the model is the user's.
    """

    draws: dict[str, Any]
    weights: Any
    exact: Posteriors | None = None
    drawn: Drawn | None = None
    units: Standardiser | None = None


class Fitted(NamedTuple):
    """A method's result, with ``None`` for what was not requested or does not apply.

    ``left_out`` holds each row's likelihoods from a fit without its fold, each with its status.
    Importance weights add their ``pareto_k``, and which of them were ``refitted``.

    With a ``predictor``, a built-in family has a ``conjugate`` fit or surrogate. That supplies its
    prior and its outlier scores, for which each left-out row's ``distance`` is the reference.
    Only ``MOST_REFERENCE_ROWS`` of those are read, evenly spaced. ``parameters`` are a sampler's
    draws, whether or not the predictor uses them.
    """

    left_out: Likelihood | None = None
    health: Health | None = None
    predictor: Predictor | None = None
    conjugate: ConjugateFit | None = None
    distance: Distance | None = None
    parameters: Parameters | None = None
    classes: ClassPosteriors | None = None
    pareto_k: Any = None
    refitted: Any = None

    @classmethod
    def by_weights(cls, found: Estimates, health: Health) -> "Fitted":
        left_out = Likelihood(found.log_f, found.status, found.error)
        return cls(left_out, health, pareto_k=found.pareto_k, refitted=found.refitted)
