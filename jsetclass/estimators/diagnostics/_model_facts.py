"""What the summary and the report say of the model, each as a heading and a text."""

from collections import Counter

import numpy as np

from jsetclass._checks import listed
from jsetclass.estimators._records import Record
from jsetclass.estimators._sources import ClassifierSource, GivenProbabilities, ModelSource
from jsetclass.estimators.diagnostics._monte_carlo_error import fold_status
from jsetclass.estimators.diagnostics._outcome import Outcome, coverage_by_level
from jsetclass.estimators.inputs import Columns
from jsetclass.models._likelihood import STATUS

INFERENCE = {"nuts": "NUTS", "gibbs": "Gibbs", "exact": "closed form"}


def _classifier_lines(source: ClassifierSource) -> list[tuple[str, str]]:
    if isinstance(source.classifier, GivenProbabilities):
        return [("Model", "probabilities from another classifier, as given")]
    how = "prefit" if source.prefit else "out of fold"
    return [("Model", f"{type(source.classifier).__name__}, {how}")]


def _bounds_lines(columns: Columns, in_use: np.ndarray) -> list[tuple[str, str]]:
    readings = {columns.trait_name(i): columns.readings[i] for i in in_use if columns.readings}
    parts = []
    if written := {name: own.intervals for name, own in readings.items() if own.intervals}:
        count = sum(written.values())
        parts.append(f"{count:,} interval{'s' * (count > 1)} in {listed(written, 12)}")
    for step in dict.fromkeys(own.step for own in readings.values() if own.step):
        rounded = [name for name, own in readings.items() if own.step == step]
        parts.append(f"{listed(rounded, 12)} rounded to {step:g}")
    if ordinal := [name for name, own in readings.items() if own.ranks]:
        parts.append(f"{listed(ordinal, 12)} ordinal")
    return [("Bounds", "; ".join(parts))] if parts else []


def _model_lines(record: Record, source: ModelSource) -> list[tuple[str, str]]:
    model = source.model
    columns = record.fit.columns
    traits = record.fit.traits
    text = f"{model.family} family, {len(traits)} traits, "
    reads_codes = model.predictor.reads_codes
    own = model.predictor.described(list(map(columns.trait_name, model.measured)))
    text += "no sampling" if reads_codes else INFERENCE[model.inference]
    if record.tuning.weighing and record.tuning.weighing.temperature != 1:
        text += f", temperature {record.tuning.weighing.temperature:.3g}"
    if own.folds:
        unit = f"{source.n_groups} groups" if source.n_groups else "rows"
        text += f"; leaving out the {unit} in {own.folds} folds"
    elif (fold := record.fit.folds.fold) is not None:
        text += f"; leaving out each of {fold.max() + 1} folds"
    elif source.n_groups:
        text += f"; leaving out each of {source.n_groups} groups"
    else:
        text += "; leaving out each row"
    lines = [("Model", text), *own.lines, *record.fit.remarks.items()]
    if dropped := [name for name in map(columns.name, columns.traits or ()) if name not in traits]:
        why = "constant, empty, or a copy of other columns"
        why += ", or categories that no two rows share" * bool(columns.categorical)
        lines.append(("Not used", f"{listed(dropped)}: {why}"))
    if model.categories:
        named = listed(map(columns.trait_name, model.categories.columns), 12)
        how = "" if own.folds else "; each is taken as independent of the others within a class"
        lines.append(("Categorical", named + how))
    lines += _bounds_lines(columns, model.traits)
    if health := model.health:
        state = "check the warning" if health.poor().any() else "healthy"
        checked = f"R-hat <= {health.r_hat.max():.3f}, ESS >= {health.ess.min():,.0f}"
        if model.inference == "nuts":
            checked += f", {health.divergences.sum()} divergences"
        lines.append(("Sampler", f"{state}: {checked}"))
        counts = Counter(np.asarray(fold_status(record)))
        repaired = [how for how in STATUS if how not in ("trusted", "doubtful")]
        repairs = ", ".join(f"{counts[how]} {how}" for how in repaired if counts[how])
        stay = "row stays doubtful" if counts["doubtful"] == 1 else "rows stay doubtful"
        doubtful = f"{counts['doubtful']} {stay}"
        lines.append(("Repairs", f"{repairs or 'none'}; {doubtful}"))
    return lines


def _level_lines(record: Record, source: ModelSource, outcome: Outcome) -> list[tuple[str, str]]:
    columns = record.fit.columns
    if not source.model.levels:
        return []
    coverage = coverage_by_level(outcome, len(columns.levels))
    spreads = source.model.level_spreads()
    each = [
        f"{level} has {spread:.2f} times the least sd, and "
        + (f"{text} of its {rows:,} rows are covered" if rows else "no rows to try")
        for level, spread, rows, text in zip(
            columns.levels, spreads, coverage.rows, coverage.text(), strict=True
        )
    ]
    name = columns.name(columns.covariance_by.columns[0])
    return [("Spread", f"a covariance for each level of {name!r}: {'; '.join(each)}")]


def model_facts(record: Record, outcome: Outcome) -> list[tuple[str, str]]:
    source = record.fit.source
    if isinstance(source, ClassifierSource):
        return _classifier_lines(source)
    source = record.fit.model_source
    return [*_model_lines(record, source), *_level_lines(record, source, outcome)]
