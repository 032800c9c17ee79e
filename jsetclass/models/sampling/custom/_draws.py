"""The fit of a user's NumPyro model; and its stored draws, their densities and outlier scores."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array
from jsetclass.models._fitted import ClassPosteriors, Fitted
from jsetclass.models._likelihood import (
    DOUBTFUL,
    MIN_EFFECTIVE_DRAWS,
    REPLICATES,
    Likelihood,
    Mean,
    tail_share,
)
from jsetclass.models._request import Keeps, Request
from jsetclass.models.conjugate import ClosedForm, Prior
from jsetclass.models.data import Dataset, Rows, Scaling, evenly_spaced
from jsetclass.models.draws import Draws
from jsetclass.models.sampling._fit import SamplerInputs, sampled, sampler_of, scheme_of
from jsetclass.models.sampling._folds import FEWEST_EFFECTIVE_DRAWS, Scheme
from jsetclass.models.sampling._joint import by_row_and_class, in_every_class
from jsetclass.models.sampling._model import BLOCK_DRAWS, Drawn, JointlyDrawn, with_classes
from jsetclass.models.sampling._nuts import ChainSettings
from jsetclass.models.sampling._rounds import Host
from jsetclass.models.sampling._weights import equal_weights, means_of
from jsetclass.models.sampling.custom._checks import (
    model_of_values,
    refuse_changes,
    with_remedies,
)
from jsetclass.models.sampling.custom._function import Function
from jsetclass.models.sampling.custom._model import TracedModel
from jsetclass.models.sampling.custom._program import evaluated
from jsetclass.models.sampling.custom._sites import by_row, is_factor, log_prob, unvalidated

# An outlier score averages the log density over this many draws.
SCORE_DRAWS = 32
PROBES = 8
EXAMPLES = 500


def _few(values: Array) -> Array:
    return values[:: max(len(values) // SCORE_DRAWS, 1)]


def _surprise(rows: Float[Array, "T q+d"], drawn: Drawn) -> Float[Array, "T N"]:
    """Minus the mean log density over a few draws, which is steady in the tails."""

    few = drawn._replace(theta=_few(drawn.theta.swapaxes(0, 1)).swapaxes(0, 1))

    def of_class(_: None, c: Any) -> tuple[None, Array]:
        return None, -few.log_density(c, rows).mean(axis=1)

    return engine.scan(of_class, None, len(drawn.c))[1].T


def _simulated_surprise(
    model: TracedModel, values: dict[str, Array], rows: Float[Array, "m T q+d"]
) -> Float[Array, "m*T"]:
    """The surprise of rows simulated from one class's draws, at the covariates of ``rows``.

    A factor, or a distribution that cannot be drawn from, is taken at those rows themselves.
    """
    function = model.layout.function
    axes = dict(zip(model.layout.by_row, model.layout.row_axes, strict=True))

    def of_draw(item: tuple[Array, Array, Array]) -> Float[Array, "T"]:
        key, draw, rows = item
        sites = function.at(rows, jax.tree.map(lambda v: v[draw], values))
        simulated = {}
        for number, site in enumerate(own for own in sites.values() if own["type"] == "sample"):
            if (name := site["name"]) in axes and not is_factor(site):
                with suppress(NotImplementedError), unvalidated():
                    law = site["fn"].expand(log_prob(site).shape)
                    simulated[name] = law.sample(jax.random.fold_in(key, number))

        def log_density(values: dict[str, Array]) -> Float[Array, "T"]:
            sites, total = function.at(rows, values, simulated), jnp.zeros(len(rows))
            for site, axis in ((sites[name], axis) for name, axis in axes.items()):
                scale = site["scale"] if model.scaled and site["scale"] is not None else 1
                total += by_row(log_prob(site) * scale, axis)
            return total

        return -jax.vmap(log_density)(jax.tree.map(_few, values)).mean(axis=0)

    draws = jnp.arange(len(rows)) * len(jax.tree.leaves(values)[0]) // len(rows)
    return jax.lax.map(
        of_draw, (jax.random.split(jax.random.key(0), len(rows)), draws, rows)
    ).ravel()


@dataclass(frozen=True, eq=False)
class CustomDraws:
    """Each latent site's draws (N, L, ...), and their ``weights`` unless those are equal.

    ``examples`` (N, m, p) are rows to simulate others like. The ``model`` is traced at each use,
    and must still give the log densities ``probe``. If it is ``as_written``, any scale applies to
    new rows too, and XLA's own special functions are used. A ``joint`` model has one line of draws.
    """

    values: dict[str, np.ndarray]
    examples: np.ndarray
    q: int
    model: Callable[..., Any]
    probe: Float[np.ndarray, "few"] | None = None
    weights: Float[np.ndarray, "N L 1+B"] | None = None
    as_written: bool = False
    joint: bool = False

    @property
    def fewest_effective(self) -> int:
        return MIN_EFFECTIVE_DRAWS if self.weights is None else FEWEST_EFFECTIVE_DRAWS

    @contextmanager
    def _drawn(self) -> Iterator[Drawn]:
        """In the precision of the draws."""
        first = next(iter(self.values.values()))
        size, classes = first.shape[:2], np.arange(len(first))
        with jax.enable_x64(bool(np.float64 in (first.dtype, engine.float_type()))):
            n_classes, _, width = self.examples.shape
            function = Function(
                self.model, self.q, width + self.joint, None, n_classes * self.joint
            )
            model = model_of_values(function)
            shapes = {name: value.shape[2:] for name, value in self.values.items()}
            refuse_changes(np.array(shapes == dict(model.layout.latent)), np.array(True))
            parts = [self.values[name].reshape(*size, -1) for name, _ in model.layout.latent]
            theta = np.concatenate(parts, axis=2, dtype=engine.float_type())
            weights = equal_weights(*size) if self.weights is None else self.weights
            drawn = Drawn(replace(model, quick=not self.as_written), classes, theta, weights)
            drawn = drawn if self.as_written else drawn.predictive
            drawn = JointlyDrawn.of(drawn, n_classes) if self.joint else drawn
            if self.probe is not None:
                refuse_changes(self.probe_by(drawn), self.probe)
            yield drawn

    def probe_by(self, drawn: Drawn) -> Float[np.ndarray, "few"]:
        rows = self.examples[0, evenly_spaced(self.examples.shape[1], PROBES)]
        return np.array(drawn._replace(theta=drawn.theta[:, :1]).log_density(0, rows)[:, 0])

    @cached_property
    def takes_missing(self) -> bool:
        with self._drawn() as drawn:
            return drawn.model.takes_missing  # type: ignore[attr-defined]

    def mean_density(self, rows: Rows, advance: Callable[[int], Any]) -> Mean:
        with self._drawn() as drawn:
            mean = means_of(drawn, rows, advance)
        return mean._replace(largest=None) if self.weights is None else mean

    def by_name(self, scaling: Scaling) -> dict[str, np.ndarray]:
        with self._drawn() as drawn:
            return drawn.model.draws(drawn.theta) | self.values  # type: ignore[attr-defined]

    def surrogate(self) -> ClosedForm:
        n_classes, n_rows, width = self.examples.shape
        examples = np.ma.masked_invalid(self.examples)
        overall = examples.reshape(-1, width).var(axis=0).filled(0)
        variance = examples.var(axis=1).filled(0) + np.where(overall > 0, overall / 100, 1)
        return ClosedForm.around(
            examples.mean(axis=1).filled(0),
            variance[..., None] * np.eye(width),
            np.full(n_classes, float(n_rows + width)),
            width - self.q,
        )

    def outlier_p_values(self, rows: Rows) -> np.ndarray:
        """Posterior predictive p-values (Gelman, Meng & Stern 1996) of each row's surprise."""
        with self._drawn() as drawn:
            scores = engine.map_rows(_surprise, rows, drawn, 16 * BLOCK_DRAWS)
        nulls = self._simulated_scores
        return np.transpose([tail_share(*own) for own in zip(nulls, scores.T, strict=True)])

    @cached_property
    def _simulated_scores(self) -> Float[np.ndarray, "N replicates"]:
        """In order. Every set of a new row needs them."""
        with self._drawn() as drawn:
            like = np.arange(REPLICATES).reshape(-1, 40) % self.examples.shape[1]
            examples = self.examples.astype(engine.float_type())
            if self.joint:
                examples = np.stack([with_classes(own, c) for c, own in enumerate(examples)])

            def of_classes(values: dict[str, Array], examples: Array) -> Array:
                def of_class(c: Array) -> Array:
                    own = jax.tree.map(lambda x: x[c % len(x)], values)
                    return _simulated_surprise(drawn.model, own, examples[c][like])  # type: ignore[arg-type]

                return jax.lax.map(of_class, jnp.arange(len(examples)))

            nulls = evaluated(of_classes, self.values, examples)
        # Counts tie, and rounding must not break a tie against the row.
        return np.sort(np.nan_to_num(nulls + 1e-5 * np.abs(nulls), nan=np.inf), axis=1)


def _for_storing(fitted: Fitted, data: Dataset, model: TracedModel, drawn: Drawn) -> Fitted:
    assert fitted.left_out is not None
    found = fitted.left_out._replace(log_f=fitted.left_out.log_f.astype(float))
    # A far class always rests on few draws, so only each row's own class is counted.
    refitted, status = (engine.column_at(x, data.y) for x in (fitted.refitted, found.status))
    if (doubtful := np.sum(refitted & (status == DOUBTFUL))) > refitted.sum() / 10:
        checks.warn(
            f"{doubtful} of the {refitted.sum()} rows whose class was refitted without them "
            "are doubtful, since NUTS failed its checks or they rest on few draws; raise draws "
            "and warmup"
        )
    spaced = (own[np.arange(EXAMPLES) * len(own) // EXAMPLES] for own in data.members)
    examples = np.stack([data.rows[own] for own in spaced])
    sites, is_joint = model.draws(drawn.theta), isinstance(drawn, JointlyDrawn)
    values = {name: np.array(sites[name]) for name, _ in model.layout.latent}
    function, weights = model.layout.function.model, np.array(drawn.weights[: len(drawn.theta)])
    draws = CustomDraws(values, examples, data.q, function, weights=weights, joint=is_joint)
    draws = replace(draws, probe=draws.probe_by(drawn.predictive))
    return fitted._replace(left_out=found, predictor=Draws(draws), parameters=draws)


def _jointly(
    inputs: SamplerInputs, settings: ChainSettings, scheme: Scheme | None, host: Host, keep: bool
) -> tuple[Fitted, Any]:
    """As ``sampled``, for one model of all classes."""
    xp, n, n_classes = engine.active_namespace(), len(inputs.y), settings.n_classes
    if scheme is None:
        rows, y = with_classes(xp.asarray(inputs.rows), inputs.y), 0 * inputs.y
        inputs = inputs._replace(rows=rows, y=y)
    else:
        what = f"a joint model's {n:,} rows in each of {n_classes:,} classes"
        size = n * n_classes * (160 + 16 * inputs.rows.shape[1])
        engine.require_memory(what, size, "use fewer rows or classes")
        c, y, fold = in_every_class(inputs.y, inputs.fold, n_classes)
        rows = with_classes(xp.repeat(inputs.rows, n_classes, axis=0), c)
        inputs = inputs._replace(rows=rows, y=y, fold=fold, copies=n_classes)
        scheme = scheme._replace(n_folds=scheme.n_folds or n)
    settings = settings._replace(n_classes=1, largest_class=n)
    found, drawn = sampled(inputs, settings, scheme, host, keep)
    left_out = found.left_out and (*found.left_out, found.left_out.error)
    by_copy = (left_out, found.pareto_k, found.refitted)
    (left_out, k, refitted), health = by_row_and_class(by_copy, found.health, n_classes)
    found = Fitted(left_out and Likelihood(*left_out), health, pareto_k=k, refitted=refitted)
    return found, drawn and JointlyDrawn.of(drawn, n_classes)


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    """Outside a transform, it can say why a model fails, and turn to 64 bits."""
    (settings, host), scheme = sampler_of(data, request), scheme_of(data, request)
    sample = _jointly if request.joint else sampled

    def fitted(model: TracedModel, host: Host) -> Fitted:
        inputs = SamplerInputs(model, data.rows, data.y, data.fold, request.key_data)
        found, drawn = sample(inputs, settings, scheme, host, request.keeps is not Keeps.NOTHING)
        if request.keeps is Keeps.POSTERIOR:
            classes = ClassPosteriors(model.draws(drawn.theta), drawn.weights[..., 0], drawn=drawn)
            return found._replace(classes=classes)
        return found if drawn is None else _for_storing(found, data, model, drawn)

    if engine.under_transform():
        return fitted(request.model, host)
    rows, y = (
        (with_classes(data.rows, data.y), 0 * data.y) if request.joint else (data.rows, data.y)
    )
    return with_remedies(fitted, request.model, rows, y, host)
