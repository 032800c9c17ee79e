"""The ensemble's members: all candidates, fitted to some rows."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import PyTree
from jsetclass.models.data import Rows
from jsetclass.models.ensemble._candidates import CANDIDATES, Density
from jsetclass.models.ensemble._stacking import FULL_REACH, softened
from jsetclass.models.ensemble._tiles import CentreLayout
from jsetclass.models.ensemble._view import Transform, View

# Where rows come in groups the absurd ones do too, and the reach is shorter.
LEAST_REACH = 3.0


class Learner(NamedTuple):
    name: str
    transform: Transform
    density: Density
    reach: float
    sent: PyTree = None  # the density's copy on an accelerator, which is never saved


def on_devices(learners: tuple[Learner, ...]) -> tuple[Learner, ...]:
    """With each density sent to an accelerator once, for all the rows that it will score."""
    if engine.on_cpu():
        return learners
    densities = engine.replicate([learner.density for learner in learners], engine.mesh())
    return tuple(one._replace(sent=sent) for one, sent in zip(learners, densities, strict=True))


def fit_learners(
    rows: Rows,
    y: Int[np.ndarray, "n"],
    d: int,
    layout: CentreLayout,
    worth: float,
    names: Collection[str] | None = None,
) -> tuple[Learner, ...]:
    """The candidates with these ``names``, or all. Kernels sit on each class's first rows.

    A row of a group is ``worth`` less than one.
    """
    reach = max(FULL_REACH * worth**0.5, LEAST_REACH)
    chosen = [one for one in CANDIDATES if names is None or one.name in names]
    views = {
        bent: View.of(rows, y, layout, d, bent) for bent in {one.transformed for one in chosen}
    }
    return tuple(
        Learner(name, views[bent].transform, fit(views[bent]), reach) for name, bent, fit in chosen
    )


def scores(
    learners: tuple[Learner, ...], rows: Rows
) -> Iterator[tuple[Learner, Float[np.ndarray, "n N"]]]:
    """Each learner, with its softened log f. All are started before the first is waited for."""
    started = []
    in_view: dict[int, Rows] = {}
    for learner in learners if len(rows) else ():
        transform = learner.transform
        if id(transform) not in in_view:
            q = rows.shape[1] - len(transform.bend)
            in_view[id(transform)] = np.hstack([rows[:, :q], transform.apply(rows[:, q:])])
        started.append((learner, learner.density.start(in_view[id(transform)], learner.sent)))
    for learner, log_f in started:
        yield learner, softened(np.asarray(log_f(), float), learner.reach)
