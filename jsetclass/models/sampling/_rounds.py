"""Drawing until the answers are settled.

On the host a problem starts with few draws, which double while its chains are unhealthy or some
probability is unsure. Under a transform, or if the user has given ``draws``, there is one round.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass._progress import Progress, stage
from jsetclass.models._chains import MAX_R_HAT, USUAL_DRAWS, Health, diagnose, has_moved
from jsetclass.models._likelihood import DOUBTFUL, MATTERS, flat_proba, own_error
from jsetclass.models._request import Request
from jsetclass.models.sampling._folds import Estimates, FoldMeans, SortedRows
from jsetclass.models.sampling._model import Drawn, Potentials, Problem, log_densities
from jsetclass.models.sampling._nuts import (
    Chains,
    ChainSettings,
    branches_of,
    continued,
    retried,
    started,
)
from jsetclass.models.sampling._shifts import Shifts
from jsetclass.models.sampling._weights import DRAWS_A_TERM, weights_of

# The draws of all a problem's chains. It takes the usual number where there is only one round,
# where the draws are kept, and where they have more to show, since the posterior is not normal.
FEWEST_DRAWS, MOST_DRAWS = 256, 4096
SHORTEST_CHAIN = 16
# A probability with a larger standard error is unsure. A little more, and its row is marked.
WORST_ERROR = 0.006
# A class gets more draws if more than this share of all rows is unsure of it, and if that costs no
# more than so many draws for each of those.
UNSURE_SHARE = 0.001
DRAWS_FOR_A_ROW = 512
MOST_SHIFTS = 16
# Chains are judged by the log densities of so many of their own rows, and as many of any class.
PROBES = 8
# Rounding that changes the potential by this much is what makes NUTS reject its steps.
ROUGH = 0.3


class Host(NamedTuple):
    """What only a fit outside a transform can do."""

    progress: Progress = None
    across_hosts: bool = False
    may_widen: bool = False  # whether the caller can answer a ``RoundingError``


class NoStartError(ValueError):
    def __init__(self, c: int) -> None:
        super().__init__(f"no parameters give the rows of class {c} a density; check the prior")
        self.c = c


class RoundingError(Exception):
    """The model needs 64 bits."""


class Run(NamedTuple):
    """What all the rounds of a fit share."""

    potentials: Potentials
    table: SortedRows
    settings: ChainSettings
    host: Host
    copies: int = 0  # of each row, for a joint model


class Round(NamedTuple):
    problems: Problem
    drawn: Drawn
    health: Health


# It takes in a round, and returns all the folds so far if any are wanted.
Score: TypeAlias = Callable[[Round], FoldMeans | None]


def draws_of_a_chain(settings: ChainSettings | Request, in_all: int = USUAL_DRAWS) -> int:
    return settings.draws or max(-(-in_all // settings.chains), SHORTEST_CHAIN)


def _weighed(run: Run, chains: Chains, count: int) -> Round:
    xp, rows = engine.active_namespace(), run.table.rows
    theta, z, slope = chains.draws(count)
    by_chain = theta.reshape(len(theta), -1, count, theta.shape[2])
    weights = weights_of(z, slope, xp.where(chains.is_finite, chains.diverged, z.shape[1]))
    weights = engine.choose(chains.is_finite, weights, np.float32(np.nan))
    theta = theta.astype(engine.float_type())
    drawn = Drawn(
        run.potentials.target.model, chains.problem.c, theta, weights, chains.problem.prior
    )

    share = (np.arange(PROBES) + 0.5) / PROBES
    start, stop = chains.problem.span[:, :1], chains.problem.span[:, 3:]
    probes = xp.concatenate([start + (stop - start) * share, 0 * start + len(rows) * share], axis=1)
    probes = probes.astype(int).clip(max=len(rows) - 1)

    def of_problem(_: None, j: Any) -> tuple[None, Array]:
        return None, drawn.log_density(j, rows[probes[j]]).T

    log_f = engine.scan(of_problem, None, len(theta))[1].reshape(*by_chain.shape[:3], -1)
    values = xp.where(xp.isfinite(log_f), log_f, 0)
    return Round(
        chains.problem, drawn, diagnose(values, chains.diverged[:, None], has_moved(by_chain))
    )


def _refuse_rounding(run: Run, chains: Chains, found: Round) -> None:
    """Over a move of a hundred floats, the potential must change as its slopes say."""
    is_suspect, theta = ~chains.is_normal | found.health.poor(), found.drawn.theta
    if not run.host.may_widen:
        return
    theta = theta[:, :: -(-theta.shape[1] // (2 * PROBES))]
    ends = np.stack([theta, theta + np.float32(1e-5) * (1 + np.abs(theta))], axis=1)
    noise = np.zeros(theta.shape[:2])
    if is_suspect.any():
        value, slope = run.potentials.at(chains.problem, ends, is_suspect[:, None, None])
        expected = np.sum(slope.mean(axis=1) * (ends[:, 1] - ends[:, 0]), axis=-1)
        noise = np.nan_to_num(np.abs(value[:, 1] - value[:, 0] - expected), posinf=0)
    if engine.from_first_host(((noise > ROUGH).sum(axis=1) > 1).any(), run.host.across_hosts):
        raise RoundingError


def unsure(run: Run, folds: FoldMeans, rows: Any = slice(None)) -> Float[Array, "m N"]:
    """What each entry's error does to its probability. One that is doubtful counts as too large."""
    if not run.copies:
        return _errors_in_proba(Estimates.of(jax.tree.map(lambda x: x[rows], folds), slice(None)))
    by_row = run.table.place.reshape(-1, run.copies)
    own = Estimates.of(jax.tree.map(lambda x: x[by_row, 0], folds), slice(None))
    return _errors_in_proba(own).reshape(-1, 1)[run.table.place.argsort()][rows]


def _errors_in_proba(own: Estimates) -> Float[Array, "m N"]:
    xp = engine.active_namespace()
    proba, error = flat_proba(own.log_f, own.error, xp)
    is_doubtful = (own.status == DOUBTFUL) & (proba > MATTERS)
    return xp.fmax(own_error(proba, error, xp), np.float32(1.1 * WORST_ERROR) * is_doubtful)


def _shift(
    run: Run, found: Round, folds: FoldMeans, wanted: Bool[np.ndarray, "J"], by_fold: bool
) -> None:
    """Whole folds, or else single rows: the most unsure ones of each ``wanted`` problem."""
    table, problems = run.table, found.problems
    rows = _rows_scored(table, problems)
    errors, numbers = np.asarray(unsure(run, folds, rows)), np.arange(len(table.y))[rows]
    tasks = []

    def improve(task: tuple[int, list[np.ndarray]]) -> None:
        shifts = Shifts.of(found.drawn, task[0], problems, table)
        for some in task[1]:
            shifts.improve(folds, some)

    for j in np.flatnonzero(wanted).tolist():
        c, fold = problems.c[j], table.fold[rows]
        is_stuck = (table.y[rows] == c) & (folds.status[rows, c] == DOUBTFUL)
        # A mean that rests on most of the draws is where they are already.
        is_far = folds.mean.effective[rows, c] < found.drawn.theta.shape[1] / 2
        own = np.maximum(errors[:, c] * (is_far & (errors[:, c] > WORST_ERROR)), is_stuck)
        own *= (fold == problems.fold[j]) | (problems.fold[j] < 0)
        if by_fold:
            own *= folds.pareto_k[rows, c] > -np.inf
        urgency = np.bincount(fold, own) if by_fold else own
        worst = np.argsort(-urgency)[: min(np.count_nonzero(urgency), MOST_SHIFTS)]
        jobs = [numbers[fold == one] if by_fold else numbers[[one]] for one in worst]
        tasks += [(j, jobs)] if jobs else []
    list(engine.side_by_side(improve, tasks, engine.concurrent_batches()))


def _rows_scored(table: SortedRows, problems: Problem) -> Any:
    return slice(None) if problems.fold[0] < 0 else np.isin(table.fold, problems.fold)


def _are_unsettled(run: Run, found: Round, folds: FoldMeans, but: int = 0) -> Bool[np.ndarray, "J"]:
    """Whether more draws would make a problem's probabilities sure, or save it several refits.

    That is, ``but`` for so many of either.
    """
    table, problems, n_draws = run.table, found.problems, found.drawn.theta.shape[1]
    rows = _rows_scored(table, problems)
    own = np.array(unsure(run, folds, rows)[:, problems.c])
    own *= (table.fold[rows, None] == problems.fold) | (problems.fold < 0)
    # No number of draws mends an error beyond this, and none carries a large cell.
    own *= own < WORST_ERROR * MOST_DRAWS / n_draws
    awaits_refit = (table.of_own_class(folds.status) == DOUBTFUL) & (problems.fold[0] < 0)
    own *= ~(np.isin(table.fold, table.fold[awaits_refit]) if run.copies else awaits_refit)[
        rows, None
    ]
    tolerated = max(UNSURE_SHARE * len(table.y) / max(run.copies, 1), n_draws / DRAWS_FOR_A_ROW)
    is_unsure = np.sum(own > WORST_ERROR, axis=0) > tolerated + but
    if not awaits_refit.any():
        return is_unsure
    awaits_refit &= ~table.is_in_large_cell()
    first_rows = np.unique(table.cell[awaits_refit], return_index=True)[1]
    refits = np.bincount(table.y[awaits_refit][first_rows], minlength=run.settings.n_classes)
    return is_unsure | ((refits[problems.c] - but) * FEWEST_DRAWS > n_draws)


def _by_shares(progress: Progress, total: int) -> Callable[[float], None] | None:
    """A retry takes back a share of the work, and a bar cannot."""
    if not progress:
        return None
    done, advance = 0, stage(progress, "sampling chains", total)

    def advance_to(share: float) -> None:
        nonlocal done
        more = max(int(share * total) - done, 0)
        done += more
        advance(more)

    return advance_to


def _need_more_draws(
    run: Run, chains: Chains, found: Round, score: Score, n_folds: int | None
) -> Bool[np.ndarray, "J"]:
    """On the host, once the round has been scored, and what is unsure has been shifted."""
    n_draws, health = found.drawn.theta.shape[1], found.health
    may_go_on = run.settings.draws is None and 2 * n_draws <= MOST_DRAWS
    # Over a short run, all the chains may happen to sit in one of several modes, and agree.
    fewest = np.where(chains.returns.any(axis=1), MOST_DRAWS, USUAL_DRAWS)
    are_too_few = may_go_on & ~chains.is_normal & (n_draws < fewest)
    # More draws cannot take back a divergence.
    goes_on = are_too_few | may_go_on & health.poor() & (health.divergences == 0)
    if are_too_few.all() or (folds := score(found)) is None:
        return goes_on
    # A joint model's shifts take all the rows, and are wasted if they cannot settle the round.
    is_by_row = run.copies and n_folds == len(run.table.y) // run.copies
    if is_by_row and may_go_on and _are_unsettled(run, found, folds, MOST_SHIFTS).all():
        return goes_on | health.reliable
    for by_fold in (True, False) if n_folds else (False,):
        _shift(run, found, folds, health.reliable & ~are_too_few, by_fold)
    return goes_on | health.reliable & _are_unsettled(run, found, folds) if may_go_on else goes_on


def settled(
    run: Run,
    problems: Problem,
    wanted: Bool[Array, "J"],
    score: Score,
    n_folds: int | None = None,
    keep: bool = False,
) -> Round:
    """Give each round to ``score``, and return the last one.

    If the draws are to be kept, that has every problem. Otherwise a CPU drops those that are done.
    """
    potentials, settings, host = run.potentials, run.settings, run.host
    is_traced = engine.under_transform()
    starts_small = engine.on_cpu() and not (is_traced or keep)
    # A first round that cannot carry two control variates for each parameter would be wasted.
    fewest = 2 ** (2 * DRAWS_A_TERM * potentials.target.model.dimension - 1).bit_length()
    fewest = min(max(fewest, FEWEST_DRAWS), USUAL_DRAWS)
    first = draws_of_a_chain(settings, fewest if starts_small else USUAL_DRAWS)
    finish = stage(host.progress, "finding the modes", 1)
    chains = started(potentials, problems, wanted, settings, first)
    finish(1)
    count = first // branches_of(first)
    if is_traced:
        score(found := _weighed(run, continued(potentials, chains, settings, count), count))
        return found
    if (stuck := wanted & ~chains.is_finite).any():
        raise NoStartError(int(problems.c[stuck.argmax()]))
    example = (potentials.target.model, 0, chains.centre, run.table.rows[:1])
    engine.meanwhile(partial(log_densities, *example), potentials.target.model)
    while True:
        advance = _by_shares(host.progress, len(chains.step) * settings.chains)
        chains = continued(potentials, chains, settings, count, advance)
        found = _weighed(run, chains, count)
        _refuse_rounding(run, chains, found)
        goes_on = _need_more_draws(run, chains, found, score, n_folds) & chains.is_finite
        # Fewer draws than usual can have a high R-hat by chance.
        is_unmixed = (found.health.r_hat > MAX_R_HAT) & (found.drawn.theta.shape[1] >= USUAL_DRAWS)
        goes_on, is_unmixed = engine.from_first_host((goes_on, is_unmixed), host.across_hosts)
        if not goes_on.any():
            return found
        chains, count = retried(chains, goes_on & is_unmixed, settings), 2 * count
        if starts_small:
            chains = jax.tree.map(itemgetter(goes_on), chains)
