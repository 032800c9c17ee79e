"""Draws of the normal and Student-t families, and their densities under any pattern of gaps."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jsetclass._arrays import Array
from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.data import Rows, Scaling, patterns
from jsetclass.models.predictive._monte_carlo import REPLICATES, tail_share
from jsetclass.models.predictive._quadratic import Frame, Roots, density_of, split


@jax.jit
def _integrate_out(
    root: Roots, log_det: Float[Array, "N L"], direction: Float[Array, "N p"]
) -> tuple[Roots, Float[Array, "N L"]]:
    """Marginalise each draw over one direction of its class's frame."""
    image = (root * direction[:, None, None, :]).sum(axis=-1, keepdims=True)
    length = jnp.sqrt((image**2).sum(axis=-2, keepdims=True))
    image = image / length
    projected = root - image * (image * root).sum(axis=-2, keepdims=True)
    return projected, log_det - jnp.log(length[..., 0, 0])


class DrawnCells(NamedTuple):
    """For some draws, how far each class's bounded cells lay from the pilot's values for them."""

    draws: Int[np.ndarray, "K"]
    offsets: tuple[Float[np.ndarray, "K _cells"], ...]


@dataclass(frozen=True, eq=False)
class EllipticalDraws:
    """Each class's frame, and each draw's map ``root`` from (1, z) to a standard residual.

    ``nu`` is ``None`` for the normal. The frame is scaled as if by ``weight`` rows. Only
    completing needs the cells ``within`` bounds, and a fitted model does not keep them.
    """

    centre: Float[np.ndarray, "N q+d"]
    whiten: Float[np.ndarray, "N q+d q+d"]
    weight: Float[np.ndarray, "N"]
    root: Float[np.ndarray, "N L d p"]
    log_det: Float[np.ndarray, "N L"]
    nu: Float[np.ndarray, "N L"] | None
    within: DrawnCells | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.root.shape[0], self.root.shape[1]

    def take(self, c: int) -> "EllipticalDraws":
        return self.of_classes(slice(c, c + 1))

    def of_classes(self, classes: slice) -> "EllipticalDraws":
        parts = [getattr(self, field.name) for field in fields(self)[:-1]]
        within = self.within and self.within._replace(offsets=self.within.offsets[classes])
        some = EllipticalDraws(*jax.tree.map(lambda part: part[classes], parts))
        return replace(some, within=within)

    @cached_property
    def _complete(self) -> Any:
        return self._density(np.zeros(self.centre.shape[1], bool), self.root)

    def _density(self, missing: np.ndarray, root: Roots) -> Any:
        whiten = self.whiten
        log_det = self.log_det
        if missing.any():
            # Rows are projected off the missing directions too, or their placeholders would cancel.
            axes, lengths = np.linalg.qr(whiten[:, :, missing])
            whiten = (whiten - axes @ axes.mT @ whiten) * ~missing
            log_lengths = np.log(np.abs(np.diagonal(lengths, axis1=1, axis2=2)))
            log_det = log_det - log_lengths.sum(axis=1, keepdims=True)
            for direction in np.moveaxis(np.pad(axes, ((0, 0), (1, 0), (0, 0))), -1, 0):
                root, log_det = _integrate_out(root, log_det, direction)
        traits = float(self.root.shape[2] - missing.sum())
        return density_of(
            Frame(split(self.centre), whiten.astype(root.dtype)), root, log_det, self.nu, traits
        )

    def densities(self, rows: Rows) -> Iterator[tuple[np.ndarray, Any, Any]]:
        # The draws are sent once, however many patterns there are.
        root = jax.device_put(self.root) if np.isnan(rows).any() else self.root
        for missing, index in patterns(rows):
            density = self._density(missing, root) if missing.any() else self._complete
            yield index, split(np.where(missing, 0, rows[index])), density

    def _moments(self, c: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Class c's draws as the mean at its centre, the slopes and a root of the covariance."""
        d = self.root.shape[2]
        linear = self.root[c, :, :, 1:] @ self.whiten[c]
        spread = np.linalg.inv(linear[..., -d:])
        mean = self.centre[c, -d:] - (spread @ self.root[c, :, :, :1])[..., 0]
        return mean, -(spread @ linear[..., :-d]).mT, spread

    def parameters(self, scaling: Scaling) -> dict[str, np.ndarray]:
        mean, slopes, spread = map(
            np.stack, zip(*map(self._moments, range(self.shape[0])), strict=True)
        )
        q = slopes.shape[2]
        unit = scaling.spread[q:]
        mean = mean - np.einsum("cq,clqd->cld", self.centre[:, :q], slopes)
        found = {"mean": scaling.centre[q:] + mean * unit}
        found["covariance" if self.nu is None else "scale"] = (
            spread @ spread.mT * np.outer(unit, unit)
        )
        if q:
            found["slopes"] = slopes * unit / scaling.spread[:q, None]
        return found if self.nu is None else found | {"nu": self.nu}

    def outline(self) -> ClosedForm:
        spread = np.linalg.inv(self.whiten)
        return ClosedForm.around(self.centre, spread @ spread.mT, self.weight, self.root.shape[2])

    def outlier_p_values(self, rows: Rows) -> np.ndarray:
        """Rank each row's distance among those of rows simulated from the class's posterior."""
        n_classes, n_draws = self.shape
        d = self.root.shape[2]
        rng = np.random.default_rng(0)
        repeats = -(-REPLICATES // n_draws)
        p = np.ones((len(rows), n_classes))
        parts = list(patterns(rows[:, -d:]))
        for c in range(n_classes):
            mean, slopes, spread = self._moments(c)
            noise = rng.standard_normal((n_draws, repeats, d))
            if self.nu is not None:
                nu = self.nu[c, :, None, None]
                noise /= np.sqrt(rng.chisquare(nu, (n_draws, repeats, 1)) / nu)
            simulated = ((mean - mean.mean(axis=0))[:, None] + noise @ spread.mT).reshape(-1, d)
            covariance = (spread @ spread.mT).mean(axis=0)
            shift = rows[:, :-d] - self.centre[c, :-d]
            # Unusual covariates make the mean less certain, as leverage does in a regression.
            widen = 1 + np.sum((shift @ self.whiten[c, :-d, :-d].T) ** 2, axis=1) / self.weight[c]
            residual = rows[:, -d:] - mean.mean(axis=0) - shift @ slopes.mean(axis=0)
            residual /= np.sqrt(widen)[:, None]
            for missing, index in parts:
                whiten = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(~missing, ~missing)])).T
                null, score = (
                    np.sum((r[:, ~missing] @ whiten) ** 2, 1) for r in (simulated, residual[index])
                )
                p[index, c] = tail_share(np.sort(null), score)
        return p
