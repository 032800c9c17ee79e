"""Whether chains can be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

MAX_R_HAT = 1.05
MIN_ESS = 100


class Health(NamedTuple):
    """For each class: its worst split R-hat, least effective sample size, and divergences."""

    r_hat: np.ndarray
    ess: np.ndarray
    divergences: np.ndarray

    def poor(self) -> np.ndarray:
        """Which classes fail a check. Chains that never moved have R-hat inf."""
        return ~((self.r_hat <= MAX_R_HAT) & (self.ess >= MIN_ESS) & (self.divergences == 0))

    def warning(
        self, names: Sequence[str], in_32_bits: bool = False, inference: str = "nuts"
    ) -> str | None:
        """``in_32_bits``: the model ran in float32, on values that were not standardised."""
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


def diagnose(
    theta: Float[np.ndarray, "problems chains draws dimension"],
    diverged: Int[np.ndarray, "problems chains"],
) -> Health:
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    with np.errstate(all="ignore"):
        r_hat = np.array([split_gelman_rubin(chains).max() for chains in theta], float)
        ess = np.array([effective_sample_size(chains) for chains in theta], float)
    # Strongly antithetic chains can get a negative estimate; they are better than independent.
    ess = np.where(ess < 0, np.inf, ess).min(axis=1).clip(max=theta.shape[1] * theta.shape[2])
    moved = (theta[:, :, 1:] != theta[:, :, :1]).any(axis=(2, 3)).all(axis=1) & np.isfinite(r_hat)
    return Health(np.where(moved, r_hat, np.inf), np.where(moved, ess, 0), diverged.sum(axis=1))
