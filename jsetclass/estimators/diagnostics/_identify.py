"""One animal, answered and explained."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jsetclass._checks import listed
from jsetclass._frames import by_column
from jsetclass._text.unknowns import UNKNOWN
from jsetclass.estimators._populations import shares_for
from jsetclass.estimators._prediction import evidence_for, predict
from jsetclass.estimators._records import Record, Weighing
from jsetclass.estimators._sources import ModelSource
from jsetclass.estimators.diagnostics._identification import CLOSE, SETTLED, Identification
from jsetclass.estimators.diagnostics._monte_carlo_error import warn_if_doubtful
from jsetclass.estimators.diagnostics._tables import prediction_table
from jsetclass.estimators.diagnostics._views import taking_any_rows
from jsetclass.estimators.inputs import Columns, Inputs
from jsetclass.models._hidden_traits import with_missing_drawn

MOST_EXPLAINED = 3
# A class with this much probability is explained even if it is not in the set.
WORTH_A_WORD = 0.01
IMAGINED_ANIMALS = 200
# A class that is ruled out is mentioned if the measurements are this many times as likely in it.
FAR_LIKELIER = 100
# Chance differences between the classes' rows make an idle trait seem to carry about
# sum(p (1 - p) / rows) nats of information, and seldom this many times as much.
BEYOND_CHANCE = 5.0
# Less than this moves even odds by about three points.
LEAST_INFORMATION = 0.002


def _row(values: Mapping[Any, Any], columns: Columns) -> pd.DataFrame:
    given = by_column(values.items(), columns.labels)
    needed = [name for name, known in columns.categories().items() if UNKNOWN not in (known or ())]
    if absent := [name for name in needed if name not in given]:
        raise ValueError(f"this model also needs {listed(absent)}; give a value for each")
    return pd.DataFrame({name: [given.get(name, np.nan)] for name in columns.labels})


class _Animal:
    """One row, whose probabilities can be asked with traits hidden or added."""

    def __init__(self, record: Record, row: Inputs, weighing: Weighing | None) -> None:
        source = record.fit.model_source
        assert weighing
        self.source = source
        self.model = source.model
        self.weighing = weighing
        self.row = row
        columns = record.fit.columns
        self.readings = [columns.reading(position) for position in columns.traits or ()]
        missing = np.isnan(row.traits[0, self.model.traits])
        self.has = self.model.traits[~missing]
        self.lacks = self.model.traits[missing]
        self.unused = np.setdiff1d(np.flatnonzero(~np.isnan(row.traits[0])), self.has)

    def _copies(self, n: int) -> Inputs:
        return self.row.take(np.zeros(n, int))

    def log_proba(self, rows: Inputs, source: ModelSource) -> Float[np.ndarray, "m N"]:
        log_f = source.likelihood(rows).log_f
        with np.errstate(divide="ignore"):
            log_prior = np.log(self.weighing.class_prior)
        return special.log_softmax(log_f / self.weighing.temperature + log_prior, axis=1)

    def resembles(self, log_f: Float[np.ndarray, "N"]) -> int | None:
        """A class that the prior rules out, if it is far likelier than any that it allows."""
        lead = log_f.max() - log_f[self.weighing.class_prior > 0].max()
        is_far = lead / self.weighing.temperature > np.log(FAR_LIKELIER)
        return int(log_f.argmax()) if is_far else None

    def measurements(self) -> list[Any]:
        return [self.readings[trait].spelled(self.row.cells(trait))[0] for trait in self.has]

    def evidence(self, classes: np.ndarray) -> Float[np.ndarray, "has classes"]:
        one = self.has[:, None] == np.arange(len(self.readings))
        shown = np.vstack([one, ~one, one[:1] & False, one[:1] | True])
        log_p = self.log_proba(self._copies(len(shown)).hiding(~shown), self.source)
        others = [special.logsumexp(np.delete(log_p, c, axis=1), axis=1) for c in classes]
        odds = log_p[:, classes] - np.transpose(others)
        alone, without = np.split(odds[:-2], 2)
        return np.exp(np.clip((alone - odds[-2] + odds[-1] - without) / 2, -50, 50))

    def after_measuring(self, proba: Float[np.ndarray, "N"]) -> Float[np.ndarray, "lacks m N"]:
        """The probabilities of imagined animals that share the known traits, with one more.

        Each is today's, times the new value's density given the known ones. So a trait that is
        alike in all classes changes nothing, even in a family that weighs by the number of traits.
        """
        m = IMAGINED_ANIMALS
        classes = np.searchsorted(np.cumsum(proba), (np.arange(m) + 0.5) / m)
        traits, covariates, bounds = self._copies(m)
        whole = with_missing_drawn(self.model, traits, covariates, classes, bounds)
        rows = self._copies(m * len(self.lacks))
        cells = list(map(rows.cells, range(len(self.readings))))
        for trait in self.lacks:
            values = np.where(self.lacks[:, None] == trait, whole[:, trait], np.nan)
            cells[trait] = self.readings[trait].of_numbers(values.ravel())
        rough = replace(self.source, model=self.model.as_rough_density())
        gain = rough.likelihood(Inputs.of(cells, rows.covariates)).log_f
        gain = (gain - rough.likelihood(self.row).log_f) / self.weighing.temperature
        with np.errstate(divide="ignore"):
            return special.softmax(np.log(proba) + gain, axis=1).reshape(-1, m, len(proba))

    def next_traits(self, proba: Float[np.ndarray, "N"]) -> tuple[np.ndarray, np.ndarray]:
        """The missing traits, the most useful first, and each one's chance to settle the case.

        A trait that tells nothing has no chance. If all are such, there are none.
        """
        after = self.after_measuring(proba)
        information = special.rel_entr(after, after.mean(axis=1, keepdims=True)).sum(2).mean(1)
        by_chance = np.sum(proba * (1 - proba) / self.model.counts)
        tells = information > max(BEYOND_CHANCE * by_chance, LEAST_INFORMATION)
        if limits := self.model.limits:
            # What a trait seems to say of a class that never had it comes from the prior.
            tells &= ~np.isin(self.lacks, self.model.measured[proba @ ~limits.has >= CLOSE])
        best = after.max(axis=2)
        chance = np.mean(best >= SETTLED, axis=1) * tells
        useful = np.lexsort((-information, -chance.round(2), ~tells))[: len(tells) * tells.any()]
        return self.lacks[useful], chance[useful]


def identify(record: Record, values: Mapping[Any, Any], class_prior: Any) -> Identification:
    record = taking_any_rows(record)
    if class_prior is not None:
        class_prior = shares_for(record, class_prior)  # one animal is no sample to estimate from
    fit = record.fit
    row = _row(values, fit.columns)
    found = evidence_for(record, row, progress=False, class_prior=class_prior)
    assert found.scores.inputs is not None
    warn_if_doubtful(found)
    prediction = predict(record, found)
    answer = prediction_table(record, found, prediction).iloc[0]
    animal = _Animal(record, found.scores.inputs, found.populations.weighing)
    proba = np.asarray(prediction.proba[0], float)
    members = prediction.sets[0]
    possible = found.possible()[0]
    order = np.lexsort((~possible, -proba))
    names = pd.Index([fit.columns.trait_name(trait) for trait in range(len(animal.readings))])

    leading = order[: np.clip(np.sum(members | (proba > WORTH_A_WORD)), 2, MOST_EXPLAINED)]
    leading = leading[possible[leading]]
    evidence = pd.DataFrame(index=names[:0], columns=fit.classes[leading], dtype=float)
    if len(animal.has) and possible.sum() > 1 and not animal.model.why_no_gaps:
        evidence = pd.DataFrame(animal.evidence(leading), names[animal.has], fit.classes[leading])
    next_traits = pd.Series(dtype=float)
    is_open = members.sum() != 1 or proba.max() < SETTLED
    if len(animal.lacks) and is_open and not answer["stranger"]:
        traits, chance = animal.next_traits(proba)
        next_traits = pd.Series(chance, names[traits])
    resembles = animal.resembles(found.scores.values[0])
    return Identification(
        set=tuple(fit.classes[order[members[order]]].tolist()),
        probabilities=pd.Series(proba[order], fit.classes[order]),
        stranger=bool(answer["stranger"]),
        odd_trait=answer["odd_trait"] or None,
        evidence=evidence,
        next_traits=next_traits,
        measurements=pd.Series(animal.measurements(), names[animal.has]),
        branch=None if pd.isna(answer.get("branch")) else answer["branch"],
        ruled_out=tuple(fit.classes[~possible].tolist()),
        resembles=None if resembles is None else fit.classes.tolist()[resembles],
        unused=tuple(names[animal.unused]),
    )
