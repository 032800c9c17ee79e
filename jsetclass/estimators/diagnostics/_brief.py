"""A record in a few plain sentences, for the terminal and for a notebook."""

import html
import textwrap

import numpy as np

from jsetclass import metrics
from jsetclass.estimators._records import Record
from jsetclass.estimators.diagnostics._outcome import Outcome, outcome_of, why_no_rates
from jsetclass.estimators.diagnostics._summary import MEANINGS, kind_of_rows

CLASSES_NAMED = 5
# A class is far below the target if it misses this much more than delta.
FAR_BELOW = 0.15


def poorly_covered(record: Record, outcome: Outcome) -> str | None:
    """A sentence on the classes that are covered far below the target, even if by chance."""
    coverage = outcome.coverage()
    poor = np.flatnonzero(coverage.rate < 1 - record.tuning.rule.delta - FAR_BELOW)
    if not poor.size or why_no_rates(record, outcome):
        return None
    named = [
        f"{record.fit.classes[c]} (covered in {round(coverage.rate[c] * coverage.rows[c]):,} of "
        f"its {coverage.rows[c]:,} rows)"
        for c in poor[np.argsort(coverage.high[poor], kind="stable")][:CLASSES_NAMED]
    ]
    more = f" and {len(poor) - len(named)} more" * (len(poor) > len(named))
    return f"The overall rate may not hold for {', '.join(named)}{more}."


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
    if why_no_rates(record, outcome):
        return [f"{what}.", "How often it is right cannot be told from these rows."]
    how = {
        "held-out": "that it had not seen",
        "fitted": "that it was fitted on",
        "cross-validated": "that were each classified by a fit on other rows",
    }[kind_of_rows(record)]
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
        *filter(None, [poorly_covered(record, outcome)]),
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
    if not why_no_rates(record, outcome):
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
