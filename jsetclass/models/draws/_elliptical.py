"""Draws of the normal and Student-t families, and normal log densities as a matrix product.

Each class has a frame, z = whiten @ (v - centre), in which its rows are near unit scale. Each
draw has a ``root`` (d, p) that takes (1, z) to a standard residual, so the squared distance is
linear in the products of (1, z) with itself. For many normal rows that is some fifty times as quick
as the kernel of ``_roots``.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass._engine import matmul
from jsetclass.models._algebra import whitening
from jsetclass.models._latent import integrated_out
from jsetclass.models._likelihood import MIN_EFFECTIVE_DRAWS, REPLICATES, Mean, tail_share
from jsetclass.models._small_matrices import batch_first, batch_last
from jsetclass.models._student_t import log_normal_peak
from jsetclass.models.conjugate import ClosedForm, named_draws
from jsetclass.models.data import Rows, Scaling, Standardiser, patterns
from jsetclass.models.draws._roots import Root, log_density, log_mean

SplitRows: TypeAlias = Float[Array, "T q+d 2"]
DrawnRoots: TypeAlias = Float[Array, "N L d p"]

DRAWS_A_FEATURE = 4


def split(values: Float[Array, "*shape"]) -> Float[Array, "*shape 2"]:
    """Each value as the sum of two in the device's precision, so that 1e9 +- 1 survives."""
    if isinstance(values, jax.Array):
        return jnp.stack([values, jnp.zeros_like(values)], axis=-1)
    high = values.astype(engine.float_type())
    return np.stack([high, (values - high).astype(high.dtype)], axis=-1)


class Frame(NamedTuple):
    centre: Float[Array, "*N q+d 2"]
    whiten: Float[Array, "*N q+d q+d"]

    def features(self, rows: SplitRows) -> Float[Array, "F T"]:
        """The distinct products of (1, z), for one class."""
        difference = rows - self.centre[None]
        z = jnp.clip(matmul(self.whiten, (difference[..., 0] + difference[..., 1]).T), -1e15, 1e15)
        w = jnp.pad(z, ((1, 0), (0, 0)), constant_values=1)
        i, j = np.triu_indices(len(w))
        return w[i] * w[j]


def distance_coefficients(root: DrawnRoots) -> Float[jax.Array, "N L F"]:
    """The c with c @ features = |root @ (1, z)|^2, for each draw."""
    i, j = np.triu_indices(root.shape[-1])

    def one_class(root: Float[Array, "L d p"]) -> Float[Array, "L F"]:
        # With draws last, the products run along contiguous memory.
        columns = jnp.transpose(root, (1, 2, 0))
        total = lax.fori_loop(
            0, len(columns), lambda k, total: total + columns[k][i] * columns[k][j],
            jnp.zeros((len(i), len(root)), root.dtype),
        )  # fmt: skip
        return (total * np.where(i == j, 1.0, 2.0)[:, None]).T

    return lax.map(one_class, root)


class NormalDensity(NamedTuple):
    """Draw l's log density is (typical + deviation[l]) @ features.

    The deviations' ``covariance`` is kept where it is much the smaller of the two. The draws have
    equal weights, unless there is a ``log_weight``. Those may come with the ``changes`` that a
    jackknife makes to them, as in ``sampling._weights``.
    """

    frame: Frame
    typical: Float[Array, "*N F"]
    deviation: Float[Array, "*N L F"]
    covariance: Float[Array, "*N F F"] | None = None
    log_weight: Any = None
    changes: Float[Array, "*N L B"] | None = None

    def weighted(self, log_weight: Float[Array, "L"]) -> "NormalDensity":
        """One class's. The weights sum to 1."""
        if self.covariance is None:
            return self._replace(log_weight=log_weight)
        weight = jnp.exp(log_weight)
        mean = matmul(weight, self.deviation)
        deviation = self.deviation - mean[None]
        covariance = matmul(deviation.T * weight[None], deviation)
        return NormalDensity(self.frame, self.typical + mean, deviation, covariance, log_weight)

    def worth(self) -> Any:
        """The effective number of draws."""
        if self.log_weight is None:
            return self.deviation.shape[-2]
        return 1 / jnp.exp(2 * self.log_weight).sum(axis=-1)

    def exp_sum(self, features: Float[Array, "F T"], power: int = 1) -> Float[Array, "T"]:
        """The sum over one class's draws of (weight * exp(deviation @ features))^power.

        Product, exponential and sum fuse into one pass. The exponents average about zero, so the
        sum cannot underflow. For a far row it can overflow.
        """
        exponent = matmul(self.deviation, power * features)
        if self.log_weight is None:
            return jnp.exp(exponent).sum(axis=0) / len(self.deviation) ** power
        return jnp.exp(exponent + power * self.log_weight[:, None]).sum(axis=0)

    def exp_mean(self, features: Float[Array, "F T"]) -> tuple[Mean, Any]:
        """The mean of exp(deviation @ features); and with ``changes``, what each does to its log.

        A row that overflows reports no effective draws.
        """
        moves = None
        if self.changes is None:
            total, squares = self.exp_sum(features), self.exp_sum(features, 2)
        else:
            terms, weight = jnp.exp(matmul(features.T, self.deviation.T)), jnp.exp(self.log_weight)
            sums = matmul(terms, jnp.column_stack([weight, self.changes]))
            total, squares = sums[:, 0], jnp.sum((terms * weight[None]) ** 2, axis=1)
            moves = sums[:, 1:] / sums[:, :1]
        is_sound = jnp.isfinite(squares) & (squares > 0)
        return Mean(jnp.log(total), jnp.where(is_sound, total / squares * total, 0)), moves


@jax.jit
def density_of(
    frame: Frame,
    root: DrawnRoots,
    log_det: Float[Array, "N L"],
    traits: float,
    weights: Float[Array, "N L 1+B"] | None = None,
) -> Any:
    """The density of ``traits`` observed traits, where ``log_det`` is that of the residual map."""
    distance = distance_coefficients(root)
    coefficients = (-distance / 2).at[..., 0].add(log_det + log_normal_peak(traits))
    typical = coefficients.mean(axis=1)
    deviation = coefficients - typical[:, None]
    n_draws, n_features = deviation.shape[1:]
    found = NormalDensity(frame, typical, deviation)
    if n_draws >= DRAWS_A_FEATURE * n_features:
        found = found._replace(covariance=matmul(deviation.mT, deviation) / n_draws)
    if weights is None:
        return found
    found = jax.vmap(NormalDensity.weighted)(found, jnp.log(weights[..., 0]))
    return found._replace(changes=weights[..., 1:])


@jax.jit
def _integrate_out(
    root: DrawnRoots, log_det: Float[Array, "N L"], direction: Float[Array, "N p"]
) -> tuple[DrawnRoots, Float[Array, "N L"]]:
    """Marginalise each draw over one direction of its class's frame."""
    columns = root.transpose(2, 0, 1, 3)
    image = (columns * direction[None, :, None]).sum(axis=-1, keepdims=True)
    projected, latent = integrated_out(image[:, None], columns, np.ones((1, 1, 1, 1), bool))
    return projected.transpose(1, 2, 0, 3), log_det - latent.half_log_det()[..., 0]


@jax.numpy_rank_promotion("allow")
def _means_by_roots(rows: SplitRows, classes: Any) -> Mean:
    def of_class(own: Any) -> Mean:
        centre, *draws = own
        columns = (rows - centre).sum(axis=-1).T

        def of_draw(*draw: Any) -> Array:
            return log_density(Root.of(*draw), columns, len(draw[0]))

        return log_mean(jax.vmap(of_draw)(*draws))

    return jax.tree.map(jnp.transpose, lax.map(of_class, classes))


@dataclass(frozen=True, eq=False)
class EllipticalDraws:
    """Each class's frame, and each draw's map ``root`` from (1, z) to a standard residual.

    ``nu`` is ``None`` for the normal. The frame is scaled as if by ``weight`` rows. Only normal
    draws that have a closed form beside them can have unequal ``draw_weights``.
    """

    centre: Float[Any, "N q+d"]
    whiten: Float[Any, "N q+d q+d"]
    weight: Float[Any, "N"]
    root: Float[Any, "N L d p"]
    log_det: Float[Any, "N L"]
    nu: Float[np.ndarray, "N L"] | None
    draw_weights: Float[Any, "N L 1+B"] | None = None

    fewest_effective = MIN_EFFECTIVE_DRAWS
    takes_missing = True

    @property
    def shape(self) -> tuple[int, int]:
        """Classes, and draws of each."""
        return self.root.shape[0], self.root.shape[1]

    def take(self, c: int) -> "EllipticalDraws":
        return self.of_classes(slice(c, c + 1))

    def _arrays(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def of_classes(self, classes: slice) -> "EllipticalDraws":
        return EllipticalDraws(*jax.tree.map(lambda part: part[classes], self._arrays()))

    @classmethod
    def joined(cls, parts: Sequence["EllipticalDraws"]) -> "EllipticalDraws":
        return cls(*jax.tree.map(lambda *x: np.concatenate(x), *(own._arrays() for own in parts)))

    @cached_property
    def _complete(self) -> Any:
        return self.density(self.root.shape[2])

    def density(self, traits: Any) -> Any:
        """Of complete rows, if so many ``traits`` count. The arrays may be traced."""
        frame = Frame(split(self.centre), self.whiten.astype(self.root.dtype))
        return density_of(frame, self.root, self.log_det, 1.0 * traits, self.draw_weights)

    def _density(self, missing: np.ndarray, root: DrawnRoots) -> Any:
        # Rows are projected off the missing directions too, or their placeholders would cancel.
        frame = batch_last(self.whiten)
        left, latent = integrated_out(frame[..., None], frame.mT, missing[:, None, None])
        whiten = left.swapaxes(0, 1) * ~missing
        log_det: Any = self.log_det - latent.half_log_det()
        axes = self.whiten[..., missing] @ batch_first(latent.whiten[..., 0]).mT
        for direction in np.moveaxis(np.pad(axes, ((0, 0), (1, 0), (0, 0))), -1, 0):
            root, log_det = _integrate_out(root, log_det, direction)
        own = replace(self, whiten=whiten, root=root, log_det=log_det)
        return own.density(int(self.root.shape[2] - missing.sum()))

    def densities(self, rows: Rows) -> Iterator[tuple[np.ndarray, Any, Any]]:
        """Split rows into parts: their numbers, their form for the device, and their density."""
        # The draws are sent once, however many patterns there are.
        root = jax.device_put(self.root) if np.isnan(rows).any() else self.root
        for missing, index in patterns(rows):
            density = self._density(missing, root) if missing.any() else self._complete
            yield index, split(np.where(missing, 0, rows[index])), density

    def _roots_of_rows(self) -> Float[np.ndarray, "N L d p"]:
        """Each takes (1, v - centre) to a standard residual."""
        return np.concatenate([self.root[..., :1], self.root[..., 1:] @ self.whiten[:, None]], -1)

    def mean_density(self, rows: Rows, advance: Callable[[int], Any] = int) -> Mean:
        """In NumPy arrays (n, N), of draws with equal weights."""
        root = self._roots_of_rows()
        shared = (split(self.centre), root.astype(self.root.dtype), self.log_det, self.nu)
        (n_classes, n_draws), d = self.shape, self.root.shape[2]
        size = 16 * n_draws * (d**2 if np.isnan(rows).any() else d)
        return engine.map_rows(
            _means_by_roots,
            split(rows),
            shared,
            size,
            advance,
            using="jax",
            out_bytes=20 * n_classes,
        )

    def _moments(self, c: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Class c's draws as the mean at its centre, the slopes and a root of the covariance."""
        d = self.root.shape[2]
        linear = self.root[c, :, :, 1:] @ self.whiten[c]
        spread = np.linalg.inv(linear[..., -d:])
        mean = self.centre[c, -d:] - (spread @ self.root[c, :, :, :1])[..., 0]
        return mean, -(spread @ linear[..., :-d]).mT, spread

    def by_name(self, scaling: Scaling) -> dict[str, np.ndarray]:
        units = Standardiser(scaling.kept >= 0, scaling.centre, scaling.spread)
        return named_draws(self._roots_of_rows(), self.nu, self.centre, units)

    def surrogate(self) -> ClosedForm:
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
                whiten = whitening(covariance[np.ix_(~missing, ~missing)]).T
                null, score = (
                    np.sum((r[:, ~missing] @ whiten) ** 2, 1) for r in (simulated, residual[index])
                )
                p[index, c] = tail_share(np.sort(null), score)
        return p
