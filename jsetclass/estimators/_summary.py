"""A record in words."""

import textwrap
from collections import Counter
from typing import Any

import numpy as np

from jsetclass import metrics, models, tuning
from jsetclass._checks import listed
from jsetclass.estimators._given import GivenProbabilities
from jsetclass.estimators._outcome import Outcome, outcome_of
from jsetclass.estimators._records import ClassifierSource, ModelSource, Record

# What it takes to earn each of the paper's R1..R4.
MEANINGS = (
    "is the true class alone",
    "holds the true class and no other block",
    "holds the true class",
    "holds a class of the true block",
)


def span(values: Any) -> str:
    low = np.min(values)
    high = np.max(values)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def _classifier_lines(source: ClassifierSource) -> list[tuple[str, str]]:
    if isinstance(source.classifier, GivenProbabilities):
        return [("Model", "probabilities from another classifier, as given")]
    how = "prefit" if source.prefit else "out of fold"
    return [("Model", f"{type(source.classifier).__name__}, {how}")]


def _model_lines(record: Record, source: ModelSource) -> list[tuple[str, str]]:
    model = source.model
    columns = record.fit.columns
    traits = source.traits(columns)
    text = f"{model.family} family, {len(traits)} traits, "
    text += "NUTS" if model.health else "closed form"
    if record.tuning.weighing and record.tuning.weighing.temperature != 1:
        text += f", temperature {record.tuning.weighing.temperature:.3g}"
    if source.n_groups:
        text += f"; leaving out each of {source.n_groups} groups"
        text += " (the intervals take rows as independent, so they are too narrow)"
    else:
        text += "; leaving out each row"
    lines = [("Model", text)]
    if dropped := [name for name in map(columns.name, columns.traits or ()) if name not in traits]:
        lines.append(
            ("Not used", f"{listed(dropped)}: constant, empty, or a copy of other columns")
        )
    if health := model.health:
        state = "check the warning" if health.poor().any() else "healthy"
        checked = f"R-hat <= {health.r_hat.max():.3f}, ESS >= {health.ess.min():,.0f}"
        lines.append(("Sampler", f"{state}: {checked}, {health.divergences.sum()} divergences"))
        counts = Counter(models.row_status(source.status, record.tuning.loo_proba))
        repairs = ", ".join(f"{counts[how]} {how}" for how in models.STATUS[1:4] if counts[how])
        lines.append(("Repairs", f"{repairs or 'none'}; {counts['doubtful']} rows stay doubtful"))
    if (level := record.settings.outlier_level) is not None:
        effect = "on new rows this can add that much to the rates below"
        lines.append(("Strangers", f"the set is empty below outlier p = {level:g}; {effect}"))
    return lines


def _cost_lines(record: Record) -> list[tuple[str, str]]:
    rule = record.tuning.rule
    reward, choice, regression, _ = record.tuning.costs
    if choice is None:
        return [("Reward", f"fixed, {reward!r}")]
    costs = f"a = {span(choice.a)}, b = {span(choice.b)} (eps = {rule.eps:g})"
    if np.ndim(choice.b):
        costs += ", by class"
    if regression is not None:
        costs += ", at typical covariates"
    if choice.unbounded:
        costs += "; b is unbounded: any larger value does as well on these rows"
    if rule.criterion not in tuning.COVERAGE:
        plateau = f"b from {choice.plateau[0]:.4g} to {choice.plateau[1]:.4g}"
        return [
            ("Costs", costs),
            ("Rule", f"fewest misses of '{rule.criterion}', as for all {plateau}"),
        ]
    promise = "the paper's rule, which covers slightly too little on new rows"
    if rule.guarantee:
        strength = (
            "exact on held-out rows" if record.held_out else "approximate on cross-validated rows"
        )
        promise = f"{rule.guarantee} guarantee, {strength}"
    return [
        ("Costs", costs),
        ("Rule", f"miss '{rule.criterion}' in at most {100 * rule.delta:g}% ({promise})"),
    ]


def _size_lines(outcome: Outcome) -> list[tuple[str, str]]:
    shares = metrics.size_distribution(outcome.sets)
    common = ", ".join(
        f"{size}: {share:.1%}" for size, share in enumerate(shares[:7]) if share and size
    )
    larger = f", more: {shares[7:].sum():.1%}" if shares[7:].any() else ""
    return [
        ("Set sizes", f"mean {shares @ np.arange(len(shares)):.2f} ({common}{larger})"),
        ("Empty sets", f"{shares[0]:.1%}"),
    ]


def facts(record: Record, outcome: Outcome) -> list[tuple[str, str]]:
    """The model, its costs and its set sizes, each as a heading and a text."""
    source = record.fit.source
    origin = (
        _model_lines(record, source)
        if isinstance(source, ModelSource)
        else _classifier_lines(source)
    )
    return [*origin, *_cost_lines(record), *_size_lines(outcome)]


def _line(name: str, text: str) -> str:
    return textwrap.fill(text, 100, initial_indent=f"{name:<12}", subsequent_indent=" " * 12)


def summary_text(record: Record) -> str:
    outcome = outcome_of(record)
    rows = f"{len(outcome.y):,} {'held-out' if record.held_out else 'cross-validated'} rows"
    n_blocks = outcome.blocks.max() + 1
    blocks = "1 block" if n_blocks == 1 else f"{n_blocks} blocks"
    lines = [_line("Data", f"{rows}, {len(record.fit.classes)} classes in {blocks}")]
    lines += [_line(*fact) for fact in facts(record, outcome)]
    lines.append("Non-reward rates (95% interval): a row misses")
    for i, rate in enumerate(outcome.rates().text()):
        lines.append(f"  R{i + 1} {metrics.CRITERIA[i]:<14}{rate:<26}unless the set {MEANINGS[i]}")
    return "\n".join(lines + [_line("Warning", warning) for warning in record.warnings])
