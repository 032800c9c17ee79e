"""A record in words."""

import html
import textwrap

import numpy as np

from jsetclass import metrics, tuning
from jsetclass._checks import listed, span
from jsetclass._choices import COVERAGE, MEANINGS
from jsetclass._class_trees import level_numbers
from jsetclass.estimators._records import Record, Tuning
from jsetclass.estimators.diagnostics._model_facts import model_facts
from jsetclass.estimators.diagnostics._outcome import (
    Outcome,
    heaviest_row,
    outcome_of,
    rates_under_prior,
)
from jsetclass.tuning._allowance import rows_needed
from jsetclass.tuning._rule import Rule

CLASSES_LISTED = 60
LARGE_SET = 7


def _promise(record: Record, outcome: Outcome, choice: tuning.Choice) -> str:
    guarantee = record.tuning.rule.guarantee
    if record.tuning.calibration and not record.held_out:
        return "no guarantee, since the model was fitted on these rows"
    if not outcome.has_rates:
        return "an aim that these rows cannot check"
    if guarantee is None:
        w = heaviest_row(record, outcome)[1]
        missed = (choice.non_reward + w) / (1 + w)
        falls_short = missed > record.tuning.rule.delta
        caveat = "covers slightly too little" if falls_short else "is no guarantee"
        return f"the paper's rule, which {caveat}: expect up to {missed:.1%} on new rows"
    if not record.held_out:
        return f"{guarantee} guarantee, approximate on cross-validated rows"
    strength = "exact on held-out rows" if outcome.groups is None else "approximate on groups"
    return f"{guarantee} guarantee, {strength}"


def _chosen_costs(tuned: Tuning, choice: tuning.Choice) -> str:
    if adaptive := tuned.adaptive:
        c = np.where(np.equal(choice.b, 0), np.inf, tuned.costs.reward.c)
        mass = f"classes join until their probabilities add up to c = {span(c)}"
        if not adaptive.penalty:
            return f"adaptive sets (APS): {mass}"
        penalty = f"each after the first {adaptive.free} adds {adaptive.penalty:g}"
        return f"adaptive sets (RAPS): {mass}; {penalty}"
    if tuned.tree is None:
        return f"a = {span(choice.a)}, b = {span(choice.b)} (eps = {tuned.rule.eps:g})"
    eps = tuned.tree.eps
    costs = [f"a = {span(choice.a)} in the true block"]
    costs += [f"{span(r * choice.b)} in its level-{h + 2} branch" for h, r in enumerate(eps[1:])]
    ratios = ", ".join(f"{r:g}" for r in eps)
    return f"{', '.join(costs)}, b = {span(choice.b)} outside (eps = {ratios})"


def _tree_lines(record: Record, outcome: Outcome) -> list[tuple[str, str]]:
    tuned = record.tuning
    if tuned.tree is None:
        if not any(isinstance(block, tuple) for block in tuned.blocks):
            return []
        return [("Tree", "none: each path is one block, unless eps has a ratio for each level")]
    levels = []
    for h, level in enumerate(level_numbers(tuned.tree.branches)):
        missed = outcome._replace(blocks=level).rates().text()[3]
        branches = f"{level.max() + 1} branches" if level.any() else "1 branch"
        levels.append(f"level {h + 1} has {branches}, and {missed} of sets miss the true one")
    return [("Tree", "; ".join(levels))]


def _cost_lines(record: Record, outcome: Outcome) -> list[tuple[str, str]]:
    rule = record.tuning.rule
    adaptive = record.tuning.adaptive
    tuned = record.tuning.costs
    reward, choice, regression = tuned.reward, tuned.choice, tuned.regression
    if choice is None:
        return [("Reward", f"fixed, {reward!r}")]
    costs = _chosen_costs(record.tuning, choice)
    if np.ndim(choice.b):
        costs += ", by class"
    if regression is not None:
        costs += ", at typical covariates"
    if (record.tuning.calibration or record.fit.folds).missing is not None:
        costs += f", and at {'least' if adaptive else 'most'} that for a row with missing values"
    if choice.unbounded:
        costs += "; b is unbounded: any larger value does as well on these rows"
    if rule.criterion not in COVERAGE:
        plateau = f"b from {choice.plateau[0]:.4g} to {choice.plateau[1]:.4g}"
        if record.tuning_b() is not None:
            plateau += "; the rates are with b chosen on other rows"
        return [
            ("Costs", costs),
            ("Rule", f"fewest misses of '{rule.criterion}', as for all {plateau}"),
        ]
    promise = _promise(record, outcome, choice)
    return [
        ("Costs", costs),
        ("Rule", f"miss '{rule.criterion}' in at most {100 * rule.delta:g}% ({promise})"),
        *_confidence_lines(rule),
    ]


def _confidence_lines(rule: Rule) -> list[tuple[str, str]]:
    if rule.confidence is None:
        return []
    each = " of each class" if rule.guarantee == "per_class" else ""
    holds = f"set to hold for {100 * rule.confidence:g}% of calibration sets, not only on average"
    return [("Confidence", f"{holds}; that needs at least {rows_needed(rule):,} rows{each}")]


def _size_lines(outcome: Outcome) -> list[tuple[str, str]]:
    shares = metrics.size_distribution(outcome.sets)
    by_size = {str(size): shares[size] for size in range(1, min(len(shares), LARGE_SET))}
    by_size[f"{LARGE_SET} or more"] = shares[LARGE_SET:].sum()
    found = ", ".join(f"{size}: {share:.1%}" for size, share in by_size.items() if share)
    return [
        ("Set sizes", f"mean {shares @ np.arange(len(shares)):.2f} ({found or 'all are empty'})"),
        ("Empty sets", f"{shares[0]:.1%}"),
    ]


def _widening_lines(record: Record) -> list[tuple[str, str]]:
    lines = []
    if (floor := record.tuning.rule.class_delta) is not None:
        text = f"b is lowered for a class that would miss over {100 * floor:.3g}% of its rows"
        lines.append(("Floor", text))
    if (least := record.settings.close_call) is not None:
        lines.append(
            ("Close calls", f"every class with a probability of {least:g} or more is kept too")
        )
    has_test = record.tuning_rows().outlier_p is not None
    if (level := record.settings.outlier_level) and (
        has_test or record.fit.source.gives_likelihoods
    ):
        effect = "the rates below count that as a miss"
        if not has_test:
            effect = "on new rows this can add that much to the rates below"
        lines.append(("Outliers", f"the set is empty below outlier p = {level:.3g}; {effect}"))
    return lines


def _prior_lines(record: Record, outcome: Outcome) -> list[tuple[str, str]]:
    lines = []
    if (ruled_out := record.fit.classes[~record.tuning.possible]).size:
        text = f"{listed(ruled_out)}: with no share of the class prior, in no set and in no rate"
        lines.append(("Ruled out", text))
    if rates := rates_under_prior(record, outcome):
        text = (
            "the rates below count the classes by their weights; among rows with the class "
            f"prior's shares, {rates.text()[2]} of these sets miss the true class"
        )
        lines.append(("Population", text))
    return lines


def facts(record: Record, outcome: Outcome) -> list[tuple[str, str]]:
    """The model, its costs and its set sizes, each as a heading and a text."""
    return [
        *model_facts(record, outcome),
        *_tree_lines(record, outcome),
        *_cost_lines(record, outcome),
        *_widening_lines(record),
        *_prior_lines(record, outcome),
        *_size_lines(outcome),
    ]


def _class_lines(record: Record, outcome: Outcome) -> list[tuple[str, str]]:
    classes = record.fit.classes
    coverage = outcome.coverage()
    named = [f"{name} ({rows:,})" for name, rows in zip(classes, coverage.rows, strict=True)]
    more = f" and {len(named) - CLASSES_LISTED} more" if len(named) > CLASSES_LISTED else ""
    worst = int(np.nanargmin(coverage.rate))
    return [
        ("Classes", ", ".join(named[:CLASSES_LISTED]) + more),
        ("Worst class", f"{classes[worst]}, covered in {coverage.text()[worst]} of its rows"),
    ]


def _line(name: str, text: str) -> str:
    return textwrap.fill(
        text, 100, initial_indent=f"{name:<12}", subsequent_indent=" " * 12, break_on_hyphens=False
    )


def summary_text(record: Record) -> str:
    outcome = outcome_of(record)
    rows = f"{len(outcome.y):,} {outcome.rows} rows"
    n_blocks = outcome.blocks.max() + 1
    blocks = "1 block" if n_blocks == 1 else f"{n_blocks} blocks"
    lines = [_line("Data", f"{rows}, {len(record.fit.classes)} classes in {blocks}")]
    classes, worst = _class_lines(record, outcome)
    lines += [_line(*fact) for fact in (classes, *facts(record, outcome))]
    if not outcome.has_rates:
        lines.append(_line("Rates", "none can be estimated, since most classes have a single row"))
    else:
        counted = "" if outcome.groups is None else ", counting groups"
        lines += [_line(*worst), f"Non-reward rates (95% interval{counted}): a row misses"]
        for i, rate in enumerate(outcome.rates().text()):
            criterion = metrics.CRITERIA[i]
            lines.append(f"  R{i + 1} {criterion:<14}{rate:<26}unless the set {MEANINGS[i]}")
    lines += [_line("Note", note) for note in record.fit.notes]
    return "\n".join(lines + [_line("Warning", warning) for warning in record.warnings])


# A record in a few plain sentences, for the terminal and for a notebook.


def _sizes(outcome: Outcome) -> str:
    sizes = outcome.sets.sum(axis=1)
    if (sizes == 1).all():
        return "Every one of those sets named a single class."
    text = f"{np.mean(sizes == 1):.1%} of the sets named one class"
    text += f", and {np.mean(sizes > 1):.1%} named several" * bool((sizes > 1).any())
    return f"{text}{f'; {np.mean(sizes == 0):.1%} were empty' * bool((sizes == 0).any())}."


def _sentences(record: Record, outcome: Outcome) -> list[str]:
    fit = record.fit
    what = f"The model tells {len(fit.classes)} classes apart"
    if count := len(fit.source.traits):
        what += f", from {count} trait{'s' * (count > 1)}"
    if not outcome.has_rates:
        return [f"{what}.", "How often it is right cannot be told from these rows."]
    how = {
        "held-out": "that it had not seen",
        "fitted": "that it was fitted on",
        "cross-validated": "that were each classified by a fit on other rows",
    }[outcome.rows]
    missed = outcome.rates()
    covered = metrics.CRITERIA.index("covered")
    rate, high, low = (1 - end[covered] for end in missed[:3])
    by_row = record.settings.counts_rows_alike
    return [
        f"{what}.",
        f"It was tried on {len(outcome.y):,} rows {how}.",
        f"The set held the true class for {rate:.1%} of them (95% interval: {low:.1%} to "
        f"{high:.1%}){'' if by_row else ', with the classes weighed as you asked'}.",
        _sizes(outcome),
        *filter(None, [outcome.poorly_covered()]),
    ]


def brief_text(record: Record) -> str:
    warnings = [f"Warning: {warning}." for warning in record.warnings]
    return "\n".join(
        textwrap.fill(line, 100, subsequent_indent="  ", break_on_hyphens=False)
        for line in _sentences(record, outcome_of(record)) + warnings
    )


def brief_html(record: Record) -> str:
    """The same, with the table of all four rates."""
    outcome = outcome_of(record)
    parts = [f"<p>{html.escape(' '.join(_sentences(record, outcome)))}</p>"]
    if outcome.has_rates:
        lines = zip(metrics.CRITERIA, MEANINGS, outcome.rates().text(), strict=True)
        parts += [
            "<table><tr><th>Criterion</th><th>A row misses unless its set</th>"
            "<th>Missed (95% interval)</th></tr>",
            *(f"<tr><td>{'</td><td>'.join(cells)}</td></tr>" for cells in lines),
            "</table>",
        ]
    parts += [f"<p><b>Note:</b> {html.escape(text)}.</p>" for text in record.fit.notes]
    parts += [f"<p><b>Warning:</b> {html.escape(text)}.</p>" for text in record.warnings]
    return "\n".join(parts)
