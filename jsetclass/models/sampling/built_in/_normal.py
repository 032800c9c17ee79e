"""Complete normal rows by NUTS, which sees only each class's sufficient statistics.

The folds come from reweighting those draws. Where too few of them carry a likelihood, subtracting
statistics gives it exactly. It all runs on NumPy rows, and under a transform.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jsetclass import _engine as engine
from jsetclass._arrays import Array, is_traced, namespace
from jsetclass._progress import stage
from jsetclass.models import _exact
from jsetclass.models._algebra import (
    among,
    congruent,
    diagonal,
    grams_by_class,
    outer,
    whitening,
    with_design,
)
from jsetclass.models._chains import Health
from jsetclass.models._fitted import ClassPosteriors, Fitted
from jsetclass.models._likelihood import CLOSED_FORM, Likelihood
from jsetclass.models._request import Keeps, Request
from jsetclass.models.conjugate import (
    Batches,
    ConjugateFit,
    Folds,
    Posteriors,
    Prior,
    RoughClasses,
    fitted,
    in_units_of,
)
from jsetclass.models.data import Dataset, Standardiser, columns_of, indices_by, rank_in_class
from jsetclass.models.draws import (
    LARGE_FOLD,
    Draws,
    EllipticalDraws,
    NormalClasses,
    line_length,
    means_of_lines,
    weakness_and_error,
)
from jsetclass.models.sampling._fit import SamplerInputs, draw_classes, sampler_of
from jsetclass.models.sampling._model import Drawn
from jsetclass.models.sampling._nuts import ChainSettings
from jsetclass.models.sampling._rounds import PROBES, Host
from jsetclass.models.sampling._weights import weighted_mean
from jsetclass.models.sampling.built_in._model import EllipticalModel, classes_of
from jsetclass.models.sampling.built_in._rows import log_jacobian, standard_rows

REFITS_AT_ONCE = 32
Sampler: TypeAlias = tuple[ChainSettings, UInt32[Array, "2"], Host]


class _Classes(NamedTuple):
    """The posteriors, for rows u = (1, whiten @ (v - origin)) of about unit scale.

    ``to_unit`` takes the w of the statistics' frames to u. The ``gram`` is still that of w.
    """

    kept: Bool[Array, "d"]
    origin: Float[Array, "N q+d"]
    whiten: Float[Array, "N q+d q+d"]
    to_unit: Float[Array, "N p p"]
    gram: Float[Array, "N p p"]
    df: Float[Array, "N"]

    @classmethod
    def of(cls, folds: Folds) -> "_Classes":
        statistics = folds.first_pass().statistics
        xp, frames = folds.xp, statistics.frames
        gram, df = statistics.gram_under(statistics.priors())
        gram, df = among(frames.used(), gram.reshape(frames.gram.shape)), df.reshape(-1)
        is_first = np.arange(gram.shape[-1]) == 0
        scaled = whitening(gram) * xp.sqrt(df)[:, None, None]
        to_unit = xp.where(is_first | is_first[:, None], outer(is_first), scaled)
        whiten = frames.in_rows_units(to_unit)[:, 1:, 1:] * frames.used()[1:, None]
        return cls(frames.kept, frames.origin, whiten, to_unit, gram, df)

    def log_jacobian(self) -> Float[Array, "N"]:
        xp = namespace(self)
        return xp.log(xp.where(self.kept, diagonal(self.whiten)[:, -len(self.kept) :], 1)).sum(1)


def _as_if_standard(df: Float[Array, "J"], d: int) -> Float[Array, "J p p"]:
    return df[:, None, None] * np.eye(d + 1, dtype=bool)


def _model(gram: Float[Array, "J p p"], df: Float[Array, "J"], kept: Any) -> EllipticalModel:
    classes = RoughClasses(0 * gram[:, 0, 1:], gram, df, gram, df, None)
    return EllipticalModel.of(classes.take(None), kept, is_summed=True).narrowed()


def _drawn(
    gram: Float[Array, "J p p"], df: Float[Array, "J"], kept: Bool[Array, "d"], sampler: Sampler
) -> tuple[EllipticalModel, Drawn, Health]:
    """From the Gram matrices of u. The chains are judged at made-up rows of that scale."""
    (settings, key_data, host), (count, p, _) = sampler, gram.shape
    model = _model(gram, df, kept)
    y = np.repeat(np.arange(count), PROBES)
    rows = np.random.default_rng(0).standard_normal((len(y), p - 1))
    settings = settings._replace(n_classes=count, largest_class=PROBES)
    return model, *draw_classes(SamplerInputs(model, rows, y, 0 * y, key_data), settings, host)


def _draws(classes: _Classes, model: EllipticalModel, drawn: Drawn) -> EllipticalDraws:
    root, log_det, _ = model.of_class(slice(None)).roots(drawn.theta)
    log_det = (log_det + classes.log_jacobian()[:, None]).astype(root.dtype)
    return EllipticalDraws(
        classes.origin, classes.whiten, classes.df, root, log_det, None, drawn.weights
    )


class _Lines(NamedTuple):
    """Some lines of rows, and what each line's fold changes of the Gram matrices of u and the df.

    A line of single rows has only its prior's change. ``is_large`` marks a class that loses much.
    """

    rows: Int[Array, "B m"]
    real: Bool[Array, "B m"]
    gram: Float[Array, "B N p p"]
    df: Float[Array, "B N"]
    is_large: Bool[Array, "B N"]


def _layout(folds: Folds) -> Batches:
    """Each line lies within one batch; or with groups, within one group."""
    n, groups, batches = len(folds.sample.y), folds.groups, folds.batches
    if groups is not None:
        length = line_length(int(np.median(np.bincount(groups))))
        line = np.unique(groups * n + rank_in_class(groups) // length, return_inverse=True)[1]
        return Batches.of(line, int(line.max()) + 1, length)
    whole = batches or Batches(folds.fold[None], 0 * folds.fold, folds.fold)
    return whole.cut(line_length(whole.rows.shape[1]))


def _lines(folds: Folds, classes: _Classes, layout: Batches) -> Iterator[_Lines]:
    """NumPy takes a few at a time."""
    own, xp, (n_classes, p, _) = folds.first_pass(), folds.xp, classes.gram.shape
    (count, m), groups, y = layout.rows.shape, folds.groups, own.sample.y
    step = engine.rows_at_once(n_classes * (p**2 + m)) if xp is np else count
    members = [] if groups is None else indices_by(groups, int(groups.max()) + 1)
    for some in engine.chunks(count, step):
        rows, real = xp.minimum(layout.rows[some], len(y) - 1), layout.real[some]
        priors = own.priors
        if own.batches is not None:
            priors = jax.tree.map(lambda x, at=folds.batch[rows[:, 0]]: x[at], priors)
        gram, df = own.statistics.gram_under(priors)
        gram = xp.broadcast_to(gram - classes.gram, (len(rows), n_classes, p, p))
        lost = xp.zeros((len(rows), n_classes))
        if groups is not None:
            which, group = np.unique(groups[rows[:, 0]], return_inverse=True)
            index = np.concatenate([members[one] for one in which])
            cell = np.searchsorted(which, groups[index]) * n_classes + y[index]
            z = (
                (own.sample.rows[index] - classes.origin[y[index]]) * own.statistics.frames.frame
            ).T
            removed = grams_by_class(z, cell, len(which) * n_classes).reshape(-1, n_classes, p, p)
            gram, lost = gram - removed[group], removed[group, :, 0, 0]
        gram = congruent(classes.to_unit, gram * outer(own.statistics.frames.used()))
        is_large = (lost > 0) & (lost >= LARGE_FOLD * own.statistics.frames.count)
        yield _Lines(rows, real, gram, df - classes.df - lost, is_large)


def _without(mean: Any, cells: Bool[Array, "*cells"]) -> Any:
    """With no effective draws in these cells."""
    if not is_traced(cells) and not cells.any():
        return mean
    return mean._replace(effective=namespace(mean, cells).where(cells, 0, mean.effective))


def _reweighted(
    folds: Folds, classes: _Classes, draws: EllipticalDraws, host: Host, by_moments: bool
) -> Any:
    """The ``Mean`` of each row in each class."""
    xp, (X, y, n_classes, *_), layout = folds.xp, folds.first_pass().sample, _layout(folds)
    densities = draws.density(classes.kept.sum())
    densities = densities if by_moments else densities._replace(covariance=None)
    shared = NormalClasses.of(densities, classes), draws.log_det
    advance, found = stage(host.progress, "likelihood", len(layout.rows)), []
    for lines in _lines(folds, classes, layout):
        own = y[lines.rows] if folds.groups is None else np.full(lines.rows.shape, -1)
        rows, change = xp.take(X, lines.rows, axis=0), (lines.gram, lines.df)
        mean = means_of_lines(rows, own.astype(np.int32), lines.real, change, shared, advance)
        found.append(_without(mean, lines.is_large[:, None]))
    mean = jax.tree.map(lambda *parts: layout.joined(xp.concatenate(parts)), *found)
    is_small = LARGE_FOLD * folds.first_pass().statistics.frames.count <= 1
    return _without(mean, is_small & (y[:, None] == np.arange(n_classes)))


def _redraw(folds: Folds, classes: _Classes, found: Any, wanted: Any, sampler: Any) -> None:
    """Write into what was ``found`` the likelihoods of each class that a ``wanted`` fold is in."""
    (X, y, n_classes, *_), (settings, key_data, host) = folds.first_pass().sample, sampler
    fold, jacobian = folds.fold, classes.log_jacobian()
    members = indices_by(fold, int(fold.max()) + 1)
    whole = congruent(classes.to_unit, classes.gram)
    cells: dict[Any, Any] = {}
    advance = stage(
        host.progress, "refitting folds", len(np.unique((fold * n_classes + y)[wanted]))
    )

    def draw(turn: Any) -> None:
        gram, df, rows = zip(*cells.values(), strict=True)
        filled = np.arange(REFITS_AT_ONCE) % len(cells)
        own = (settings, key_data + np.array([turn + 1, 0], np.uint32), Host())
        _, drawn, health = _drawn(np.array(gram)[filled], np.array(df)[filled], classes.kept, own)
        for j, (number, c) in enumerate(cells):
            mean = weighted_mean(drawn.log_density(j, rows[j]), drawn.weights[j])
            at = members[number], c
            found.log_f[at] = mean.log_f + jacobian[c]
            found.effective[at] = mean.effective * health.reliable[j]
            if found.error is not None:
                found.error[at] = mean.error
        advance(len(cells))
        cells.clear()

    is_new = wanted & (rank_in_class(fold * n_classes + y) == 0)
    for lines in _lines(folds, classes, _layout(folds)):
        for line, place in np.argwhere(lines.real & is_new[lines.rows]):
            row = lines.rows[line, place]
            c, gram, df = y[row], whole[y[row]] + lines.gram[line, y[row]], lines.df[line, y[row]]
            u = (X[members[fold[row]]] - classes.origin[c]) @ classes.whiten[c].T
            if folds.groups is None:
                gram, df = gram - outer(np.append(1, u)), df - 1
            cells[fold[row], c] = gram, classes.df[c] + df, u
            if len(cells) == REFITS_AT_ONCE:
                draw(row)
    if cells:
        draw(len(y))


def _with_folds(
    folds: Folds, sampler: Sampler, every_fold: bool, by_moments: bool
) -> tuple[Fitted, Drawn]:
    """With ``every_fold``, each class is drawn afresh without each fold that has rows of it.

    Only ``by_moments`` are classes passed over where others outweigh them.
    """
    exact, classes = folds.left_out(), _Classes.of(folds)
    gram = congruent(classes.to_unit, classes.gram)
    model, drawn, health = _drawn(gram, classes.df, classes.kept, sampler)
    draws = _draws(classes, model, drawn)
    mean = _reweighted(folds, classes, draws, sampler[2], by_moments)
    if every_fold:
        with np.errstate(all="ignore"):
            _redraw(folds, classes, mean, ~exact.refitted, sampler)
    is_exact, error = weakness_and_error(_without(mean, exact.refitted[:, None]), draws)
    log_f = folds.xp.where(is_exact, exact.log_f, mean.log_f)
    left_out = Likelihood(log_f, is_exact * np.int8(CLOSED_FORM), error, True)
    return Fitted(left_out, health, distance=exact.distance, parameters=draws), drawn


def _as_classes(own: Posteriors, drawn: Drawn, units: Standardiser) -> ClassPosteriors:
    """Theta is in the frame of a posterior, so it means the same in that posterior's own units."""
    xp, kept, theta = namespace(own, drawn), own.kept, drawn.theta
    model = _model(_as_if_standard(own.df, len(kept)), own.df, kept)._replace(
        origin=(own.origin * kept)[None],
        frame=among(with_design(kept, len(kept) + 1), own.root)[None],
    )
    if theta.shape[2] < model.dimension:  # The folds of NumPy rows drop what is not kept.
        is_free = np.tri(len(kept), len(kept) + 1, dtype=bool)
        theta = np.zeros((*theta.shape[:2], model.dimension), theta.dtype)
        theta[..., np.append(kept, outer(np.append(True, kept))[1:][is_free])] = drawn.theta
    drawn = drawn._replace(model=model.narrowed(), theta=xp.asarray(theta))
    return classes_of(drawn, units._replace(kept=kept, reach=None))


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    units = Standardiser.as_they_are(data.rows)
    if not (data.is_standard or is_traced(data.rows)):  # float32 might not hold their own units
        if not (units := columns_of(data.rows)).kept.any():
            return _exact.fit(data, given, request)
        given = given and in_units_of(given, units._replace(kept=units.kept | True), 0)
        data = replace(data, rows=standard_rows(data.rows, units))
    exact, (settings, host) = ConjugateFit.of(data, given), sampler_of(data, request)
    sampler = (settings, request.key_data, host)
    own: Any = fitted(exact.sample()) if request.keeps is Keeps.POSTERIOR else None
    if request.leaves_out:
        # A row is compared only with the strata at its own level.
        folds = exact.folds(request.progress)
        found, drawn = _with_folds(folds, sampler, request.loo == "refit", data.levels is None)
    else:
        _, drawn, health = _drawn(_as_if_standard(own.df, data.d), own.df, own.kept, sampler)
        found = Fitted(health=health)
    if request.keeps is Keeps.PREDICTOR:
        assert found.parameters is not None
        return found._replace(predictor=Draws(found.parameters, exact.predictor()), conjugate=exact)
    if left_out := found.left_out:
        log_f = left_out.log_f + log_jacobian(data.rows, units, 0)
        found = found._replace(left_out=left_out._replace(log_f=log_f))
    return found._replace(classes=own and _as_classes(own, drawn, units))
