"""A collapsed Gibbs sampler (Liu 1994) of a normal class's missing values, in L chains at once.

Each incomplete row in turn is drawn from the predictive t of all the other rows.

The sampler in ``gibbs`` draws the parameters given every imputed value. If an entry error lies in a
row that lacks another trait, that row alone sets the slope between the two traits, and the slope
then gives the row its old value back. Here a row has no say in the law that it is drawn from.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jsetclass.models._likelihood import BATCHES
from jsetclass.models.augmented._one_class import OneClass
from jsetclass.models.conjugate import Position
from jsetclass.models.conjugate.predictive import lower_factors, root_of

# With fewer chains, a sweep's time would be mostly the interpreter's.
CHAINS = 8 * BATCHES
# A model keeps an imputation for every fourth draw, so Gibbs may take so many to forget a value.
LEAST_ODDS = 4
# Two entry errors in one class hold each other's missing values, and took this long to let go.
WARMUP_BY_ODDS = 4
SECONDS_FOR_WARMUP = 0.3
# Taking a row out of a Gram matrix leaves six digits, if it outweighs the other rows this much.
MOST_ODDS = 1e10


class Predictive:
    """One row in L posteriors that do not hold it. ``df`` is that of each with the row put in."""

    def __init__(
        self,
        gram: Float[np.ndarray, "s s L"],
        w: Float[np.ndarray, "s #L"],
        missing: Bool[np.ndarray, "s"],
        df: float,
    ) -> None:
        order = np.argsort(missing, kind="stable")
        self.df = df
        self.n_missing = int(missing.sum())
        self.n_seen = len(order) - self.n_missing
        # Factored as one more row of the matrix, w comes out whitened.
        bordered = np.empty((len(order) + 1, *gram.shape[1:]))
        bordered[:-1], bordered[-1] = gram[order[:, None], order], w[order]
        factor = lower_factors(bordered)
        self.factor = factor[:-1]
        self.z = factor[-1, : self.n_seen]

    def position(self, first: int) -> Position:
        """The ``first`` columns are the constant and the covariates."""
        leverage = np.sum(self.z[:first] ** 2, axis=0)
        traits = np.arange(first, self.n_seen)
        return Position(
            leverage=leverage,
            ratio=np.sum(self.z[first:] ** 2, axis=0) / (1 + leverage),
            half_log_det=np.log(self.factor[traits, traits]).sum(axis=0),
            v=np.asarray(self.df - len(traits) - self.n_missing),
            nu=None,
            k=len(traits),
        )

    def drawn(self, rng: np.random.Generator) -> Float[np.ndarray, "missing L"]:
        count = self.z.shape[1]
        spread = 1 + np.einsum("jl,jl->l", self.z, self.z)
        spread /= rng.chisquare(self.df - self.n_missing, count)
        noise = rng.standard_normal((self.n_missing, count)) * np.sqrt(spread)
        rows = self.factor[self.n_seen :]
        rows[:, self.n_seen :] *= np.tri(self.n_missing)[..., None]
        return np.einsum("ijl,jl->il", rows, np.concatenate([self.z, noise]))


class CollapsedChains:
    """The incomplete rows ``w`` as they are now imputed, and the class's ``gram`` with them in it.

    ``df`` is the posterior's, less one for each trait that the class never has.
    """

    def __init__(
        self,
        fixed: Float[np.ndarray, "s s"],
        w: Float[np.ndarray, "m s L"],
        missing: Bool[np.ndarray, "m s"],
        df: float,
    ) -> None:
        self.w = w
        self.missing = missing
        self.gram = fixed[..., None] + np.einsum("mil,mjl->ijl", w, w)
        self.df = df

    def predictive(
        self, w: Float[np.ndarray, "s #L"], missing: Bool[np.ndarray, "s"]
    ) -> Predictive:
        return Predictive(self.gram, w, missing, self.df + 1)

    def add(self, w: Float[np.ndarray, "s L"]) -> None:
        self.gram += w[:, None] * w
        self.df += 1

    def remove(self, w: Float[np.ndarray, "s L"]) -> None:
        self.gram -= w[:, None] * w
        self.df -= 1

    def run(self, sweeps: int, rng: np.random.Generator) -> None:
        for _ in range(sweeps):
            for w, missing in zip(self.w, self.missing, strict=True):
                self.remove(w)
                w[missing] = self.predictive(w, missing).drawn(rng)
                self.add(w)


def can_collapse(one: OneClass) -> bool:
    """Whether missing values are all that keeps the class from being conjugate."""
    return one.nu is None and not one.bounds and not one.is_conjugate


def sweep_seconds(one: OneClass, chains: int) -> float:
    """It is nominal, so that no result depends on a clock."""
    a_chain = 7e-9 * one.p**2 + 2e-10 * one.p**3
    incomplete = ~one.seen[:, one.seen.any(axis=0)].all(axis=1)
    return int(incomplete.sum()) * (3e-5 + 8e-6 * one.p + chains * a_chain)


class Schedule(NamedTuple):
    """The sweeps before a class's first imputations, and between one and the next."""

    warmup: int
    thinning: int

    @classmethod
    def of(cls, one: OneClass) -> "Schedule | None":
        """None if Gibbs draws serve as well, or if the class is too large for a sweep."""
        odds = _pinning_odds(one) if can_collapse(one) else 0
        if not LEAST_ODDS < odds < MOST_ODDS:
            return None
        affordable = SECONDS_FOR_WARMUP / sweep_seconds(one, CHAINS)
        warmup = min(WARMUP_BY_ODDS * odds, affordable)
        # A class's 16,384 imputations then take up to eight times as long as its warm-up may.
        thinning = int(min(np.sqrt(odds), affordable / 16))
        return cls(int(warmup), thinning) if thinning else None


def collapsed_seconds(one: OneClass, count: int, steps: int) -> float:
    """What sweeps nominally add to ``count`` imputations, and to annealing them in ``steps``."""
    schedule = Schedule.of(one)
    sweeps = schedule.warmup + schedule.thinning * count / CHAINS if schedule else 0
    return sweeps * sweep_seconds(one, CHAINS) + steps * sweep_seconds(one, count)


def _pinning_odds(one: OneClass) -> float:
    """By how much a row whose missing values Gibbs draws outweighs the rest, in some direction.

    Gibbs needs at least so many draws to forget those values. It integrates out the ones after a
    row's last trait.
    """
    seen = one.seen[:, one.order]
    drawn = np.any(~seen[:, :-1] & seen[:, 1:], axis=1)
    z = one.filled[drawn] @ root_of(one.rough_gram()).T
    share = np.sum(z**2, axis=1).max(initial=0)
    return float(share / (1 - share)) if share < 1 else np.inf
