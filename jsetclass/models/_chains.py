"""How long chains run, and whether they can be trusted."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt32

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass._engine import rows_at_once

MAX_R_HAT = 1.05
MIN_ESS = 100
# So many chains, of fewer draws than this, are judged by their spread and not one by one.
MANY_CHAINS = 16
SHORT_CHAIN = 100
SUPERCHAINS = 8
SHORTEST_BRANCH = 16


class Sampler(NamedTuple):
    chains: int
    draws: int
    warmup: int
    seed: int  # of up to 64 bits

    def key_data(self) -> UInt32[np.ndarray, "2"]:
        return np.array(divmod(self.seed, 2**32), np.uint32)

    def leaders(self) -> Int[np.ndarray, "chains"]:
        """For each chain, the one whose starting point it shares."""
        return np.arange(self.chains) % superchains(self.chains, self.draws)


class Health(NamedTuple):
    """The diagnostics of each class's chains.

    Attributes:
        r_hat: each class's worst R-hat, (N,). It is the split one (Gelman et al., Bayesian Data
            Analysis, third edition, section 11.4). Sixteen or more chains of under 100 draws get
            the nested one (Margossian et al., arXiv 2110.13017).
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
        remedy = "tighten the prior, or for complete normal data use inference='exact'"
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


def superchains(chains: int, draws: int) -> int:
    """How many starting points there are. Chain i starts at point i modulo that number."""
    return (
        min(SUPERCHAINS, chains // 4) if chains >= MANY_CHAINS and draws < SHORT_CHAIN else chains
    )


def branch_count(warmup: int, draws: int) -> int:
    """Into how many short chains each chain is split, which then run side by side.

    On an accelerator each step of NUTS is hundreds of tiny kernels, one after another, and takes no
    longer for a thousand chains than for one. So branches are half as long as their warm-up: with
    50 steps of that, a fourteenth of the default's steps. They share their chain's start, and R-hat
    still compares the starts.
    """
    return 1 if engine.on_cpu() else max(draws // max(warmup // 2, SHORTEST_BRANCH), 1)


def _of_long_chains(
    theta: Float[np.ndarray, "chains draws *each"],
) -> tuple[np.ndarray, np.ndarray]:
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    ess = effective_sample_size(theta)
    # Strongly antithetic chains can get a negative estimate; they are better than independent.
    return split_gelman_rubin(theta), np.where(ess < 0, np.inf, ess)


def _of_short_chains(
    theta: Float[Array, "chains draws *each"], xp: ModuleType = np
) -> tuple[Any, Any]:
    """Nested R-hat (Margossian et al., arXiv 2110.13017), and the ESS that the chains' means show.

    A short chain has not mixed, however good its draws, so split R-hat would fail them all. Nested
    R-hat asks only whether the chains of one starting point still differ from those of another.
    Both are taken of the values and of their distances from the mean, which show a wrong scale.
    """
    chains, draws = theta.shape[:2]
    count = superchains(chains, draws)
    values = xp.stack([theta, xp.abs(theta - theta.mean(axis=(0, 1)))], axis=2, dtype=float)
    nested = values[: chains // count * count].reshape(-1, count, *values.shape[1:])
    between = nested.mean(axis=(0, 2)).var(axis=0, ddof=1)
    within = nested.mean(axis=2).var(axis=0, ddof=1) + nested.var(axis=2, ddof=1).mean(axis=0)
    r_hat = xp.sqrt(1 + between / within.mean(axis=0))
    ess = chains * values.var(axis=(0, 1)) / values.mean(axis=1).var(axis=0, ddof=1)
    return r_hat.max(axis=0), ess.min(axis=0)


def diagnose(
    theta: Float[np.ndarray, "problems chains draws dimension"],
    diverged: Int[np.ndarray, "problems chains"],
) -> Health:
    chains, draws = theta.shape[1:3]
    judge = _of_long_chains if superchains(chains, draws) == chains else _of_short_chains
    step = rows_at_once(theta[0].size)
    with np.errstate(all="ignore"):
        parts = [judge(np.moveaxis(theta[i : i + step], 0, 2)) for i in range(0, len(theta), step)]
    r_hat, ess = (np.concatenate(part, dtype=float) for part in zip(*parts, strict=True))
    r_hat = r_hat.max(axis=1)
    ess = ess.min(axis=1).clip(max=chains * draws)
    moved = (theta[:, :, 1:] != theta[:, :, :1]).any(axis=(2, 3)).all(axis=1) & np.isfinite(r_hat)
    return Health(np.where(moved, r_hat, np.inf), np.where(moved, ess, 0), diverged.sum(axis=1))


def _of_long_chains_on_device(theta: Float[Array, "chains draws dimension"]) -> tuple[Any, Any]:
    """The twin of NumPyro's two, which are NumPy. The ESS is by Geyer's (1992) monotone rule."""
    chains, draws = theta.shape[:2]

    def variances(theta: Array) -> tuple[Array, Array]:
        within = theta.var(axis=1, ddof=1).mean(axis=0)
        between = theta.mean(axis=1).var(axis=0, ddof=1) if len(theta) > 1 else 0
        return within, within * (1 - 1 / theta.shape[1]) + between

    theta = theta - theta[:1, :1]
    within, overall = variances(
        jnp.concatenate([theta[:, : draws // 2], theta[:, -(draws // 2) :]])
    )
    r_hat = jnp.sqrt(overall / within)
    within, overall = variances(theta)
    within = within if chains > 1 else overall
    centred = (theta - theta.mean(axis=1, keepdims=True)).transpose(2, 0, 1)
    size = 2 ** (2 * draws - 1).bit_length()
    power = jnp.mean(jnp.abs(jnp.fft.rfft(centred, size)) ** 2, axis=1)
    covariance = jnp.fft.irfft(power, size)[:, : draws // 2 * 2] / draws
    correlation = (1 - (within[:, None] - covariance) / overall[:, None]).at[:, 0].set(1)
    pairs = correlation[:, 0::2] + correlation[:, 1::2]
    later = -engine.running(jnp.maximum, -pairs[:, 1:].clip(0))
    time = 2 * (pairs[:, 0] + later.sum(axis=1)) - 1
    return r_hat, chains * draws / jnp.maximum(time, 1)


def diagnose_on_device(
    theta: Float[Array, "chains draws dimension"], diverged: Int[Array, "chains"]
) -> Health:
    """``diagnose`` of one problem, in JAX."""
    chains, draws = theta.shape[:2]
    with jax.numpy_rank_promotion("allow"):
        if superchains(chains, draws) == chains:
            r_hat, ess = _of_long_chains_on_device(theta)
        else:
            r_hat, ess = _of_short_chains(theta, jnp)
    moved = (theta[:, 1:] != theta[:, :1]).any(axis=(1, 2)).all() & jnp.isfinite(r_hat).all()
    found: Any = (
        jnp.where(moved, r_hat.max(), np.inf),
        jnp.where(moved, ess.min().clip(max=chains * draws), 0),
        diverged.sum(),
    )
    return Health(*found)
