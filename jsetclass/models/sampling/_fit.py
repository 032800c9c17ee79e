"""From a model and labelled rows to each class's draws, and each row's left-out likelihoods."""

from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass._progress import stage
from jsetclass.models._chains import Health
from jsetclass.models._fitted import Fitted
from jsetclass.models._likelihood import BATCHES, DOUBTFUL, REFITTED, TRUSTED, Mean
from jsetclass.models._request import Request
from jsetclass.models.data import Dataset
from jsetclass.models.sampling._folds import (
    Estimates,
    FoldMeans,
    Scheme,
    SortedRows,
    under_own_priors,
    weighted_folds,
)
from jsetclass.models.sampling._model import ClassModel, Drawn, Potentials, Problem
from jsetclass.models.sampling._nuts import ChainSettings
from jsetclass.models.sampling._rounds import (
    WORST_ERROR,
    Host,
    Round,
    Run,
    draws_of_a_chain,
    settled,
    unsure,
)
from jsetclass.models.sampling._weights import row_bytes, weighted_mean

# The cells that are refitted together, by the host and at least in lockstep.
REFITS_ON_HOST, REFITS_IN_LOCKSTEP = 16, 8


class SamplerInputs(NamedTuple):
    """``fold`` counts from 0. ``prior`` numbers each row's, if its batch has one of its own."""

    model: ClassModel
    rows: Float[Array, "n q+d"]
    y: Int[Array, "n"]
    fold: Int[Array, "n"]
    key_data: UInt32[Array, "2"]
    prior: Int[Array, "n"] | None = None
    copies: int = 0  # of each row, for a joint model


def sampler_of(data: Dataset, request: Request) -> tuple[ChainSettings, Host]:
    chains = (request.chains, request.draws, request.warmup, request.target_accept_prob)
    settings = ChainSettings(data.n_classes, *chains, data.sizes.of_a_class)
    return settings, Host(request.progress, request.shares_chains)


def scheme_of(data: Dataset, request: Request) -> Scheme | None:
    if not request.leaves_out:
        return None
    refits = data.n if request.refits is None else request.refits
    every_fold = request.loo == "refit"
    return Scheme(data.sizes.n_groups, refits, every_fold, longest=data.sizes.of_a_group)


def _arithmetic() -> ExitStack:
    """Infinities are expected, products need all their bits, and the kernels need the cores."""
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        if engine.under_transform():
            stack.enter_context(engine.full_precision())
            stack.enter_context(jax.numpy_rank_promotion("allow"))
        else:
            stack.enter_context(engine.one_blas_thread())
        return stack.pop_all()


def _run(fit: SamplerInputs, settings: ChainSettings, host: Host) -> Run:
    xp = engine.active_namespace()
    rows = xp.asarray(fit.rows, engine.float_type())
    table = SortedRows.of(rows, fit.y, fit.fold, fit.prior, bool(fit.copies))
    # The fitted copies come first.
    rows = table.rows[: len(rows) // max(fit.copies, 1)]
    sizes = settings.n_classes, settings.largest_class or len(rows)
    key_data = xp.asarray(fit.key_data)
    potentials = Potentials.of(fit.model, rows, sizes, key_data, host.across_hosts)
    return Run(potentials, table, settings, host, fit.copies)


def draw_classes(fit: SamplerInputs, settings: ChainSettings, host: Host) -> tuple[Drawn, Health]:
    """Each class, given all of its rows."""
    with _arithmetic():
        run = _run(fit, settings, host)
        classes = engine.active_namespace().arange(settings.n_classes)
        return settled(run, run.table.classes(classes), classes >= 0, lambda _: None, keep=True)[1:]


def _means_in_fold(tile: tuple[Array, Array], drawn: Drawn) -> Mean:
    rows, in_fold = tile

    def means(_: Mean) -> Mean:
        return weighted_mean(drawn.log_density(0, rows), drawn.weights[0])

    nothing = engine.active_namespace().zeros(len(rows), engine.float_type())
    return engine.unless_idle(in_fold.any(), means, Mean(*[nothing] * len(Mean._fields)))


def _with_refits(
    folds: FoldMeans, table: SortedRows, found: Round, wanted: Array, status: int
) -> FoldMeans:
    """A cell with healthy chains gets this ``status``."""
    xp, (problems, drawn, health) = engine.active_namespace(), found

    def with_cell(folds: FoldMeans, j: Any) -> tuple[FoldMeans, None]:
        in_fold = (table.fold == problems.fold[j]) & wanted[j]
        one = drawn.predictive.take((j, None))
        mean = engine.map_rows(_means_in_fold, (table.rows, in_fold), one, row_bytes(drawn))
        own_status = xp.where(health.reliable[j] & in_fold, status, DOUBTFUL)

        def put(old: Array, new: Array) -> Array:
            return engine.put(old, problems.c[j], new, in_fold)

        mean, refitted = jax.tree.map(put, (folds.mean, folds.refitted), (mean, in_fold))
        return FoldMeans(mean, put(folds.status, own_status), folds.pareto_k, refitted), None

    return engine.scan(with_cell, folds, len(wanted))[0]


class _SoFar(NamedTuple):
    """``worst`` has a row of each of the ``n_cells`` to refit, of which some are ``done``."""

    folds: FoldMeans
    health: Health
    worst: Int[Array, "refits"]
    n_cells: Int[Array, ""]
    done: Int[Array, ""]  # negative until the classes have been drawn
    kept: tuple[Array, Array] | None = None  # the classes' draws and weights, if they are wanted

    @classmethod
    def at_first(cls, n: int, n_classes: int, refits: int, at_once: int) -> "_SoFar":
        xp = engine.active_namespace()
        floats = [engine.float_type()] * (len(Mean._fields) + 1)
        *mean, k, status, refitted = (xp.zeros((n, n_classes), t) for t in (*floats, np.int8, bool))
        health = Health(*(xp.zeros(n_classes, own) for own in (float, float, int)))
        zero = xp.zeros((), int)
        worst = xp.zeros(min(max(refits, 1), n), int)
        return cls(FoldMeans(Mean(*mean), status, k, refitted), health, worst, zero, zero - at_once)


def _with_classes(so_far: _SoFar, run: Run, scheme: Scheme, found: Round) -> _SoFar:
    """Only the host has a second round, which may be of fewer classes."""
    n_classes = run.settings.n_classes
    drawn = found.drawn.take(slice(n_classes))
    advance = stage(run.host.progress, "likelihood", len(run.table.y))
    if scheme.n_priors:
        folds = under_own_priors(drawn, run.table, scheme, advance)
    else:
        folds = weighted_folds(drawn, run.table, scheme.n_folds, advance=advance)

    def in_columns(old: Array, new: Array) -> Array:
        if len(drawn.c) == n_classes:
            return new[..., :n_classes].astype(old.dtype)
        old[..., drawn.c] = new  # type: ignore[index]
        return old

    folds, health = jax.tree.map(in_columns, so_far[:2], (folds, found.health))
    kept = so_far.kept and (drawn.theta, drawn.weights)
    return so_far._replace(folds=folds, health=health, kept=kept)


def _with_worst_cells(so_far: _SoFar, run: Run, scheme: Scheme) -> _SoFar:
    """Those that importance sampling cannot carry, by falling Pareto k.

    A class whose chains have failed would only fail again.
    """
    xp, table, folds = engine.active_namespace(), run.table, so_far.folds
    pending = table.of_own_class(folds.status) == DOUBTFUL
    if run.copies and scheme.n_folds and scheme.n_folds < len(table.y) // run.copies:
        # A joint model's fold weighs on every class, so a refit is worth any unsure row.
        error = engine.segment_max(unsure(run, folds)[:, 0], table.fold, scheme.n_folds)
        pending |= engine.take(error, table.fold) > 2 * WORST_ERROR
    pending = pending & table.of_own_class(so_far.health.reliable[None])
    pending |= scheme.every_fold & (table.y < run.settings.n_classes)
    last_pending = engine.running(xp.maximum, xp.where(pending, table.cell, -1))
    is_first = last_pending != xp.append(-1, last_pending[:-1])
    k = xp.nan_to_num(table.of_own_class(folds.pareto_k), nan=1e6, posinf=1e6, neginf=0)
    worst = xp.argsort(xp.where(is_first, -k, np.inf), stable=True)[: len(so_far.worst)]
    found = worst.astype(int), xp.minimum(is_first.sum(), scheme.refits)
    worst, count = engine.from_first_host(found, run.host.across_hosts)
    return so_far._replace(worst=worst, n_cells=count)


def _left_out(
    fit: SamplerInputs,
    settings: ChainSettings,
    scheme: Scheme,
    host: Host,
    keep: bool = False,
) -> tuple[Estimates, Health, Drawn | None]:
    """And if it is to ``keep`` them, the classes' draws.

    The classes are the first turn of the loop that refits, so that a transform compiles NUTS once.
    """
    xp, n_classes = engine.active_namespace(), settings.n_classes
    at_once = REFITS_ON_HOST if xp is np else n_classes
    at_once = at_once if engine.on_cpu() else max(min(REFITS_IN_LOCKSTEP, scheme.refits), n_classes)
    status = TRUSTED if scheme.every_fold else REFITTED

    def classes() -> tuple[Problem, Array]:
        numbers = xp.arange(n_classes if xp is np else at_once)
        return run.table.classes(numbers % n_classes), numbers < n_classes

    def turn(so_far: _SoFar) -> _SoFar:
        is_first, left = so_far.done < 0, so_far.n_cells - so_far.done

        def cells() -> tuple[Problem, Array]:
            places = xp.arange(min(at_once, left) if xp is np else at_once)
            rows = so_far.worst[(so_far.done + places).clip(0, len(so_far.worst) - 1)]
            return run.table.without_cells(rows), places < left

        def with_cells(found: Round) -> _SoFar:
            # The host wants all its problems, and may have dropped some that are done.
            own = wanted[: len(found.drawn.c)]
            return so_far._replace(folds=_with_refits(so_far.folds, run.table, found, own, status))

        def score(found: Round) -> FoldMeans:
            nonlocal so_far
            with_classes = partial(_with_classes, so_far, run, scheme, found)
            so_far = engine.either(is_first, with_classes, partial(with_cells, found))
            return so_far.folds

        problems, wanted = engine.either(is_first, classes, cells)
        if xp is np and not is_first:
            settled(run._replace(host=host._replace(progress=None)), problems, wanted, score)
            if host.progress:
                host.progress("refitting folds", len(wanted), int(so_far.n_cells))
        else:
            settled(run, problems, wanted, score, scheme.n_folds, keep)
        so_far = engine.either(
            is_first, partial(_with_worst_cells, so_far, run, scheme), lambda: so_far
        )
        return so_far._replace(done=so_far.done + at_once)

    with _arithmetic():
        run = _run(fit, settings, host)
        so_far = _SoFar.at_first(len(fit.y), n_classes, scheme.refits, at_once)
        if keep:
            shape = (n_classes, settings.chains * draws_of_a_chain(settings))
            widths = (fit.model.dimension, 1 + min(BATCHES, shape[1]))
            theta, weights = (xp.zeros((*shape, own), engine.float_type()) for own in widths)
            so_far = so_far._replace(kept=(theta, weights))
        so_far = engine.repeat_while(lambda so_far: so_far.done < so_far.n_cells, turn, so_far)
        folds, health = so_far[:2]
        folds = folds._replace(
            status=xp.where(health.poor() & ~folds.refitted, DOUBTFUL, folds.status)
        )
        drawn = so_far.kept and Drawn(
            run.potentials.target.model, xp.arange(n_classes), *so_far.kept
        )
        return Estimates.of(folds, run.table.place), health, drawn


def sampled(
    fit: SamplerInputs, settings: ChainSettings, scheme: Scheme | None, host: Host, keep: bool
) -> tuple[Fitted, Any]:
    """The folds of the ``scheme`` if there is one, and the classes' ``Drawn`` if they are kept."""
    if scheme is None:
        drawn, health = draw_classes(fit, settings, host)
        return Fitted(health=health), drawn
    found, health, kept = _left_out(fit, settings, scheme, host, keep)
    return Fitted.by_weights(found, health), kept
