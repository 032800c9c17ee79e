"""How long chains run, and whether they can be trusted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass._wording import setting

# Of all the chains of a class, unless the user has said how many to make.
USUAL_DRAWS = 1024
MAX_R_HAT = 1.05
MIN_ESS = 100
# So many chains, of fewer draws than this, are judged by their spread and not one by one.
MANY_CHAINS = 16
SHORT_CHAIN = 100
SUPERCHAINS = 8


class Health(NamedTuple):
    """The diagnostics of each class's chains.

    Attributes:
        r_hat: each class's worst R-hat, (N,). It is the split one (Gelman et al., Bayesian Data
            Analysis, third edition, section 11.4). Sixteen or more chains of under 100 draws get
            the nested one (Margossian et al., arXiv 2110.13017). For a NumPyro model, and in
            ``infer`` and ``cross_validate``, it is taken of some rows' log densities, which do not
            change when a mixture's parts swap their labels.
        ess: each class's least effective sample size, (N,).
        divergences: how many of its steps diverged, (N,).
    """

    r_hat: np.ndarray
    ess: np.ndarray
    divergences: np.ndarray

    def poor(self) -> np.ndarray:
        """Which classes have an R-hat over 1.05, an ESS under 100 or any divergence.

        Returns:
            Booleans (N,). Chains that never moved have an infinite R-hat.
        """
        return ~((self.r_hat <= MAX_R_HAT) & (self.ess >= MIN_ESS) & (self.divergences == 0))

    @property
    def reliable(self) -> np.ndarray:
        """Which classes pass all those checks, (N,)."""
        return ~self.poor()

    def worst_of(self, n_levels: int) -> "Health":
        """Go from each class at each level of ``covariance_by`` to whole classes.

        Args:
            n_levels: the number of levels.

        Returns:
            Each class's worst figures.
        """
        r_hat, ess, divergences = (field.reshape(n_levels, -1) for field in self)
        return Health(r_hat.max(axis=0), ess.min(axis=0), divergences.sum(axis=0))

    def warning(
        self, names: Sequence[str], in_32_bits: bool = False, inference: str = "nuts"
    ) -> str | None:
        """Say which classes' chains have failed, and what to do.

        Args:
            names: each class's name, (N,).
            in_32_bits: whether the model ran in float32, on values that were not standardised.
            inference: the sampler, ``"nuts"`` or ``"gibbs"``.

        Returns:
            The text, or ``None`` if all is well.
        """
        poor = np.flatnonzero(self.poor())
        if not poor.size:
            return None
        found = "; ".join(
            f"{names[i]}: R-hat {self.r_hat[i]:.3g}, ESS {self.ess[i]:.0f}, {self.divergences[i]} "
            "divergences"
            for i in poor[:5]
        )
        more = f"; and {poor.size - 5} more" if poor.size > 5 else ""
        remedy = f"tighten the prior, or for complete normal data use {setting(inference='exact')}"
        if in_32_bits:
            remedy = (
                "tighten the prior. Large values, such as counts of a million, need 64 bits: call "
                "jax.config.update('jax_enable_x64', True) before you fit"
            )
        return (
            f"{'Gibbs' if inference == 'gibbs' else 'NUTS'} may not have converged "
            f"({found}{more}). Wanted: R-hat <= {MAX_R_HAT}, ESS >= "
            f"{MIN_ESS} and no divergences. Raise draws and warmup; if that does not help, {remedy}"
        )


def exact_health(n_classes: int, dtype: Any) -> Health:
    """Of a closed form, which has no chains to fail."""
    xp = engine.active_namespace()
    ones = xp.ones(n_classes, dtype)
    return Health(ones, np.inf * ones, xp.zeros(n_classes, int))


def superchains(chains: int, draws: int) -> int:
    """How many starting points there are. Chain i starts at point i modulo that number."""
    return (
        min(SUPERCHAINS, chains // 4) if chains >= MANY_CHAINS and draws < SHORT_CHAIN else chains
    )


def leaders(chains: int, draws: int) -> Int[np.ndarray, "chains"]:
    """For each chain, the one whose starting point it shares."""
    return np.arange(chains) % superchains(chains, draws)


def _of_long_chains(values: Float[Array, "*each chains draws"], xp: Any) -> tuple[Any, Any]:
    """Split R-hat, and the ESS by Geyer's (1992) monotone rule, as NumPyro computes them."""
    chains, draws = values.shape[-2:]

    def variances(values: Array) -> tuple[Array, Array]:
        within = values.var(axis=-1, ddof=1).mean(axis=-1)
        between = values.mean(axis=-1).var(axis=-1, ddof=1) if values.shape[-2] > 1 else 0
        return within, within * (1 - 1 / values.shape[-1]) + between

    halves = [values[..., : draws // 2], values[..., -(draws // 2) :]]
    within, overall = variances(xp.concatenate(halves, axis=-2))
    r_hat = xp.sqrt(overall / within)
    within, overall = variances(values)
    within = within if chains > 1 else overall
    size = 2 ** (2 * draws - 1).bit_length()
    spectrum = xp.fft.rfft(values - values.mean(axis=-1, keepdims=True), size)
    power = xp.mean(spectrum.real**2 + spectrum.imag**2, axis=-2)
    covariance = xp.fft.irfft(power, size)[..., : draws // 2 * 2] / draws
    correlation = 1 - (within[..., None] - covariance) / overall[..., None]
    pairs = (correlation[..., 2::2] + correlation[..., 3::2]).clip(0)
    later = -engine.running(xp.maximum, -pairs)
    time = 1 + 2 * (correlation[..., 1] + later.sum(axis=-1))
    return r_hat, chains * draws / xp.maximum(time, 1)


def _of_short_chains(values: Float[Array, "*each chains draws"], xp: Any) -> tuple[Any, Any]:
    """Nested R-hat (Margossian et al., arXiv 2110.13017), and the ESS that the chains' means show.

    A short chain has not mixed, however good its draws, so split R-hat would fail them all. Nested
    R-hat asks only whether the chains of one starting point still differ from those of another.
    Both are taken of the values and of their distances from the mean, which show a wrong scale.
    """
    chains, draws = values.shape[-2:]
    count = superchains(chains, draws)
    values = xp.stack([values, xp.abs(values - values.mean(axis=(-2, -1), keepdims=True))])
    means, variances = values.mean(axis=-1), values.var(axis=-1, ddof=1)
    nested, inner = (
        x[..., : chains // count * count].reshape(*x.shape[:-1], -1, count)
        for x in (means, variances)
    )
    between = nested.mean(axis=-2).var(axis=-1, ddof=1)
    within = (nested.var(axis=-2, ddof=1) + inner.mean(axis=-2)).mean(axis=-1)
    ess = chains * values.var(axis=(-2, -1)) / means.var(axis=-1, ddof=1)
    return xp.sqrt(1 + between / within).max(axis=0), ess.min(axis=0)


def _worst_of_each(values: Float[Array, "problems chains draws dimension"], _: None) -> Any:
    xp = engine.active_namespace()
    chains, draws = values.shape[1:3]
    values = (values - values[:, :1, :1]).transpose(0, 3, 1, 2).astype(float)
    judge = _of_long_chains if superchains(chains, draws) == chains else _of_short_chains
    r_hat, ess = judge(values, xp)
    varies = (values != 0).any(axis=(2, 3))
    r_hat = xp.where(varies, xp.nan_to_num(r_hat, nan=np.inf, posinf=np.inf), 0).max(axis=1)
    ess = xp.where(varies, xp.nan_to_num(ess), np.inf).min(axis=1)
    return xp.where(varies.any(axis=1), r_hat, 1), ess.clip(max=chains * draws)


def has_moved(theta: Float[Array, "problems chains draws dimension"]) -> Bool[Array, "problems"]:
    return (theta[:, :, 1:] != theta[:, :, :1]).any(axis=(2, 3)).all(axis=1)


def diagnose(
    values: Float[Array, "problems chains draws dimension"],
    diverged: Int[Array, "problems chains"],
    moved: Any = None,
) -> Health:
    """The health of parameters, or of any functions of them. One that is constant has mixed.

    ``moved`` says whether all of a problem's chains have moved. By default ``values`` show that.
    """
    xp = engine.active_namespace()
    moved = has_moved(values) if moved is None else moved
    with np.errstate(all="ignore"):
        r_hat, ess = engine.map_rows(_worst_of_each, values, None, 64 * values[0].size)
    return Health(xp.where(moved, r_hat, np.inf), xp.where(moved, ess, 0), xp.sum(diverged, axis=1))
