"""The likelihood, the grid and conformal sets, each beside its peers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import stats

import jsetclass as jsc
from benchmarks.measure import (
    WARBLER_BLOCKS,
    WARBLER_COUNTS,
    Timing,
    compare,
    network_output,
    normal_classes,
    timed,
)
from jsetclass.models._model_view import state_of

ROWS = 20_000
CLASSES = 4
DRAWS = 4000
TILES = (125, 250, 1000)
# crepes takes about half an hour for all rows, in a loop whose time is linear in them.
CREPES_ROWS = 50


class _Fitted(NamedTuple):
    """A model of classes of the warblers' sizes, its draws, and new rows like its own."""

    model: jsc.models.Model
    X: np.ndarray
    mean: np.ndarray
    tril: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, d: int) -> "_Fitted":
        X, y = normal_classes([ROWS // CLASSES + n for n in WARBLER_COUNTS], d)
        fitted = np.concatenate([np.flatnonzero(y == c)[:n] for c, n in enumerate(WARBLER_COUNTS)])
        model = jsc.models.fit(X[fitted], y[fitted], draws=DRAWS // 4)[0]
        mean, covariance = (
            np.moveaxis(value.reshape(DRAWS, *value.shape[2:]), 0, 1)
            for value in (model.draws()["mean"], model.draws()["covariance"])
        )
        draws: Any = state_of(model).parameters
        tril, weights = np.linalg.cholesky(covariance), draws.draw_weights[..., 0]
        return cls(model, np.delete(X, fitted, axis=0), mean, tril, weights)

    def timed(self, repeats: int) -> Timing:
        """The path of ``fit`` and ``predict``. These classes are small, so all draws are used.

        Entries that the closed form has repaired are NaN, since no peer has those.
        """
        timing = timed(lambda: self.model.log_likelihood(self.X), repeats)
        log_f, status = timing.result
        return timing._replace(result=np.where(status == 0, log_f, np.nan))


def scipy_likelihood(
    X: np.ndarray, mean: np.ndarray, tril: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """One SciPy call for each draw, on all rows, with the Cholesky factor handed over."""
    log_f = np.empty((len(X), len(mean)))
    for c in range(len(mean)):
        densities = (
            stats.multivariate_normal.logpdf(X, m, stats.Covariance.from_cholesky(t))
            for m, t in zip(mean[c], tril[c], strict=True)
        )
        # Shifting by one draw's values is much faster than a running logaddexp.
        shift = next(densities)
        total = float(weights[c, 0])
        for density, weight in zip(densities, weights[c, 1:], strict=True):
            total = total + weight * np.exp(density - shift)
        log_f[:, c] = shift + np.log(total)
    return log_f


def _best_tiling(
    kernel: Any, rows: Any, by_class: Any, tiles: Any = TILES, repeats: int = 3
) -> Timing:
    """``kernel(tile, one class)`` over all tiles and classes, at its best tile size."""
    run = jax.jit(
        lambda tiles, classes: lax.map(lambda t: lax.map(lambda c: kernel(t, c), classes), tiles)
    )
    rows, by_class = jax.device_put((rows, by_class))
    timings = [
        timed(lambda t=tile: run(rows.reshape(-1, t, rows.shape[1]), by_class), repeats)
        for tile in tiles
    ]
    return min(timings, key=lambda timing: timing.later)


def likelihood() -> list[dict[str, Any]]:
    """Likelihood, as a fit computes it: 20,000 rows, 4 classes, 4,000 draws, d = 3"""
    from numpyro.distributions import MultivariateNormal

    _, X, mean, tril, weights = fitted = _Fitted.of(3)
    ours = fitted.timed(10)
    bare = _best_tiling(lambda x, m: jnp.exp(m[:, :1] + x[:, 0]).sum(axis=0), X, mean)

    def log_prob(rows: Any, draws: Any) -> Any:
        each = jax.vmap(lambda m, t: MultivariateNormal(m, scale_tril=t).log_prob(rows))(*draws[:2])
        return jax.nn.logsumexp(each + jnp.log(draws[2])[:, None], axis=0)

    numpyro = _best_tiling(log_prob, X, (mean, tril, weights), TILES[1:2], repeats=1)
    loop = timed(lambda: scipy_likelihood(X, mean, tril, weights), 0)
    untiled = np.moveaxis(numpyro.result, 1, 2).reshape(ROWS, CLASSES)
    return [
        compare(
            "a SciPy loop over draws",
            ours,
            loop,
            np.nanmax(np.abs(ours.result - loop.result)),
            1e-3,
        ),
        compare(
            "a vmapped NumPyro log_prob",
            ours,
            numpyro,
            np.nanmax(np.abs(ours.result - untiled)),
            1e-3,
        ),
        compare("a bare jitted exp-and-sum", ours, bare),
    ]


def wide_likelihood() -> list[dict[str, Any]]:
    """Likelihood at d = 16"""
    _, X, mean, tril, weights = fitted = _Fitted.of(16)
    ours = fitted.timed(5)
    rng = np.random.default_rng(2)
    terms = 17 * 18 // 2

    def product(features: Any, coefficients: Any) -> Any:
        # The barrier keeps the compiler from computing only the row that is returned.
        return lax.optimization_barrier(jnp.matmul(coefficients, features.T, precision="highest"))[
            0
        ]

    bare = _best_tiling(
        product, rng.normal(size=(ROWS, terms)), rng.normal(size=(CLASSES, DRAWS, terms))
    )
    difference = np.nanmax(
        np.abs(ours.result[::400] - scipy_likelihood(X[::400], mean, tril, weights))
    )
    return [
        compare(
            "the bare matrix product (answers checked against SciPy)",
            ours,
            bare,
            difference,
            1e-2,
        )
    ]


def grid() -> list[dict[str, Any]]:
    """Grid: 882 rows, 200 x 2,000 cells, four rewards"""
    X, y = normal_classes(WARBLER_COUNTS)
    proba = jsc.models.class_proba(jsc.models.fit(X, y, inference="exact")[1].log_f)
    a = np.linspace(0, 2, 200)
    b = np.linspace(0.01, 20, 2000)
    blocks = WARBLER_BLOCKS
    ours = timed(lambda: jsc.tuning.grid(proba, y, blocks, a, b).non_reward, 20)

    @jax.jit
    def every_cell(p: Any, y: Any, a: Any, b: Any) -> Any:
        # Blocks are ranked once, outside the cells, and rows run along the fast axis.
        same = blocks[:, None] == blocks
        p = p.T
        P, Q = (jnp.matmul(mask * 1.0, p, precision="highest") for mask in (same, ~same))
        first = jnp.where(same[..., None], p[None], -1).argmax(axis=1) == np.arange(len(p))[:, None]
        truth = np.arange(len(p))[:, None] == y
        own = blocks[:, None] == jnp.asarray(blocks)[y]

        def along_b(a: Any) -> Any:
            sets = [p[i] >= Q[i] * b[:, None] + P[i] * a * ~first[i] for i in range(len(p))]

            def holds(mask: Any) -> Any:
                return jax.tree.reduce(
                    jnp.logical_or, [member & mask[i] for i, member in enumerate(sets)]
                )

            earned = [
                holds(truth) & ~holds(~truth),
                holds(truth) & ~holds(~own),
                holds(truth),
                holds(own),
            ]
            return jnp.stack([1 - reward.mean(axis=1) for reward in earned])

        return jnp.moveaxis(lax.map(along_b, a), 0, 1)

    peer = timed(lambda: every_cell(proba, y, a, b), 2)
    # In float32 a row that lies on a cell's threshold can fall on either side.
    return [
        compare(
            "a jitted classify-every-cell",
            ours,
            peer,
            np.abs(ours.result - peer.result).max(),
            1.5 / 882,
        )
    ]


def conformal() -> list[dict[str, Any]]:
    """Calibrate and predict sets: 50,000 rows each, 1,000 classes"""
    import crepes
    from mapie.classification import SplitConformalClassifier
    from sklearn.base import BaseEstimator, ClassifierMixin

    known, y = network_output(50_000, 1000)
    new, _ = network_output(50_000, 1000, seed=1)
    blocks = np.arange(1000)

    class Network(ClassifierMixin, BaseEstimator):
        """Looks up probabilities that exist already, so that only the peer's own work is timed."""

        def fit(self, X: Any = None, y: Any = None) -> "Network":
            self.classes_ = blocks
            self.n_features_in_ = 1
            return self

        def predict_proba(self, X: Any) -> np.ndarray:
            return new if X[0, 0] else known

        def predict(self, X: Any) -> np.ndarray:
            return y

    def with_jsetclass() -> Any:
        choice = jsc.tuning.choose_b(known, y, blocks, 0.5, "covered", 0.1, guarantee="marginal")
        return jsc.rewards.Composite(choice.a, choice.b, blocks).decide(new)

    def with_threshold() -> Any:
        return jsc.rewards.Threshold(
            jsc.tuning.choose_c(known, y, 0.1, guarantee="marginal")
        ).decide(new)

    def with_mapie() -> Any:
        peer = SplitConformalClassifier(Network().fit(), confidence_level=0.9).conformalize(
            np.zeros((len(y), 1)), y
        )
        return peer.predict_set(np.ones((len(y), 1)))[1][..., 0]

    def with_crepes() -> Any:
        peer = crepes.ConformalClassifier().fit(1 - known[np.arange(len(y)), y])
        return peer.predict_set(1 - new[:CREPES_ROWS], labels=None, confidence=0.9, smoothing=False)

    ours = timed(with_jsetclass)
    plain = timed(with_threshold)
    mapie = timed(with_mapie, 3)
    crepes_ = timed(with_crepes, 1)
    factor = len(new) / CREPES_ROWS
    crepes_ = Timing(crepes_.first * factor, crepes_.later * factor, crepes_.result)

    def rows_that_differ(one: Timing, other: Timing) -> float:
        return np.mean((np.asarray(one.result)[: len(other.result)] != other.result).any(axis=1))

    return [
        compare(
            "MAPIE (difference: share of rows)", ours, mapie, rows_that_differ(ours, mapie), 1e-3
        ),
        compare(
            "crepes (50 rows timed, scaled to 50,000)",
            ours,
            crepes_,
            rows_that_differ(ours, crepes_),
            1e-3,
        ),
        compare(
            "MAPIE, with our Threshold in place of Composite",
            plain,
            mapie,
            rows_that_differ(plain, mapie),
            1e-3,
        ),
    ]


def tree() -> list[dict[str, Any]]:
    """Calibrate and predict on a tree: 50,000 rows each, 1,000 classes in 200 and 20 branches"""
    known, y = network_output(50_000, 1000)
    new, _ = network_output(50_000, 1000, seed=1)
    levels = np.arange(1000) // np.array([[5], [50]])

    def on_tree() -> Any:
        b = jsc.tuning.choose_b(known, y, levels, (0.25, 0.5), "covered", guarantee="marginal").b
        return jsc.rewards.Tree([b / 4, b / 2, b], levels).decide(new)

    def on_blocks() -> Any:
        b = jsc.tuning.choose_b(known, y, levels[0], 0.25, "covered", guarantee="marginal").b
        return jsc.rewards.Composite(b / 4, b, levels[0]).decide(new)

    return [compare("`Composite` on the inner level", timed(on_tree), timed(on_blocks))]
