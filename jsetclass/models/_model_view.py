"""A fitted model, as its user sees it."""

import numpy as np
from jaxtyping import Float

from jsetclass._arrays import ArrayLike
from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood
from jsetclass.models._state import ModelState
from jsetclass.models.data import Bounds
from jsetclass.storage._pickling import PickledAsDocument


class Model(PickledAsDocument):
    """What ``fit`` returns.

    Attributes:
        family: ``"normal"``, ``"student"``, ``"auto"`` or ``"custom"``.
        counts: the number of rows in each class, (N,).
        prior: the prior in use, in the data's units. It covers the ``measured`` traits.
        health: the chains' diagnostics, or ``None`` if nothing was sampled.
        chains: how many chains ran for each class.
        inference: what was run: ``"nuts"``, ``"gibbs"`` or ``"exact"``.
    """

    _schema = "_model"

    def __init__(self, state: ModelState) -> None:
        self._state = state
        self.family = state.family
        self.counts = state.counts
        self.prior = state.prior
        self.health = state.health
        self.chains = state.chains
        self.inference = state.inference

    def __repr__(self) -> str:
        traits = self.traits.tolist()
        return f"Model(family={self.family!r}, inference={self.inference!r}, traits={traits})"

    @property
    def traits(self) -> np.ndarray:
        """The columns of X in use. The others are constant, or copies of these."""
        return self._state.traits

    @property
    def measured(self) -> np.ndarray:
        """Those of ``traits`` that are not categorical."""
        return self._state.measured

    def log_likelihood(
        self,
        X: ArrayLike,
        covariates: ArrayLike | None = None,
        progress: Progress = None,
        *,
        bounds: Bounds | None = None,
    ) -> Likelihood:
        """The posterior predictive log density of each row in each class.

        With ``bounds``, it is the density of a row's numbers times the probability of its intervals
        given them.

        Args:
            X: traits (n, d), as in ``fit``.
            covariates: their covariates (n, q), if the model has any.
            progress: as in ``fit``.
            bounds: their censored values, if there are any.

        Returns:
            log f (n, N), with its status and Monte Carlo error.
        """
        return self._state.log_likelihood(X, covariates, bounds, progress)

    def outlier_p_values(
        self, X: ArrayLike, covariates: ArrayLike | None = None, bounds: Bounds | None = None
    ) -> Float[np.ndarray, "n N"]:
        """For each row and class, the chance that a new row of that class lies further out.

        Categorical traits do not count.

        Args:
            X: traits (n, d), as in ``fit``.
            covariates: their covariates (n, q), if the model has any.
            bounds: their censored values, if there are any.

        Returns:
            The p-values, (n, N).
        """
        return self._state.outlier_p_values(X, covariates, bounds)

    def draws(self) -> dict[str, np.ndarray]:
        """The posterior draws, in the data's units and in ArviZ's layout.

        Returns:
            An array (chain, draw, class, ...) for each parameter. With ``covariance_by``, an axis
            of levels follows that of the classes. A joint model has no axis of classes.
        """
        state = self._state
        if self.family == "auto":
            raise ValueError("family='auto' makes no draws; fit with family='normal' or 'student'")
        if not len(self.measured):
            raise ValueError(
                "frequency tables need no draws, and this model has no other traits; for a "
                "category's frequencies, give log_likelihood a row with that trait alone"
            )
        if state.parameters is None:
            raise ValueError(
                "the closed form, inference='exact', makes no draws; fit with "
                "inference='nuts' or 'gibbs'"
            )
        levels = (state.levels.size,) if state.levels else ()

        def arranged(value: np.ndarray) -> np.ndarray:
            if getattr(state.parameters, "joint", False):
                return value.reshape(self.chains, -1, *value.shape[2:])
            value = value.reshape(*levels, len(self.counts), self.chains, -1, *value.shape[2:])
            return np.moveaxis(value, (0, 1), (3, 2)) if levels else np.moveaxis(value, 0, 2)

        found = state.parameters.by_name(state.scaling)
        return {name: arranged(value) for name, value in found.items()}


def state_of(model: Model) -> ModelState:
    return model._state
