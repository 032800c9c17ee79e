"""The answer for one animal, and its wording."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jsetclass._wording import setting
from jsetclass.estimators.inputs import short

MOST_NAMED = 8
# A measurement is mentioned if it changes a class's odds by this factor.
TELLING = 1.5
SETTLED = 0.95
CLOSE = 0.2


def _percent(p: float) -> str:
    return "over 99%" if p > 0.995 else "under 1%" if p < 0.005 else f"{p:.0%}"


def either(names: list[str]) -> str:
    if len(names) > MOST_NAMED:
        names = [*names[:MOST_NAMED], f"{len(names) - MOST_NAMED} more"]
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


@dataclass(frozen=True, eq=False)
class Identification:
    """Printed, it is the answer in plain words.

    Attributes:
        set: the classes worth keeping, the most probable first.
        probabilities: those of every class, in falling order.
        stranger: whether it is an outlier, unlike every class.
        odd_trait: an outlier's oddest trait.
        evidence: a frame of traits by leading classes. Each entry is the factor by which that
            measurement multiplies that class's odds. It is the geometric mean of its effects alone
            and beside all the others, so two traits that say the same share the credit. A factor of
            1.5 is printed as for or against.
        next_traits: for each missing trait, the chance that measuring it would bring some class to
            95%, the most useful first. It comes from animals that are simulated from normal
            classes. It is empty if no trait would tell anything, or if the case is settled or an
            outlier.
        measurements: the traits that were given; an interval as text.
        branch: in a class tree, the branch that the set fills, if there is one.
        ruled_out: the classes to which the class prior gives no share.
        resembles: one of those, if the measurements fit it far better than any other class.
        unused: the traits that were given, but that the model does not use.
    """

    set: tuple[Any, ...]
    probabilities: pd.Series
    stranger: bool
    odd_trait: str | None
    evidence: pd.DataFrame
    next_traits: pd.Series
    measurements: pd.Series
    branch: Any = None
    ruled_out: tuple[Any, ...] = ()
    resembles: Any = None
    unused: tuple[Any, ...] = ()

    def _verdict(self) -> list[str]:
        named = [f"{label} ({_percent(self.probabilities[label])})" for label in self.set]
        if self.stranger:
            every = "every class that the prior allows" if self.ruled_out else "every class"
            lines = [
                f"It is an outlier, unlike {every}: do not rely on any name for it.",
                f"Its oddest measurement is {self.odd_trait}. Check that value and its unit.",
            ]
            return (
                [*lines, f"Among the known classes it would be {either(named)}."]
                if named
                else lines
            )
        if not named:
            return ["No class is likely enough to be named."]
        opening = "It is" if self.probabilities.iloc[0] >= SETTLED else "It is probably"
        lines = [f"{'It could be' if len(named) > 1 else opening} {either(named)}."]
        if self.branch is not None:
            lines.append(f"That is the whole of {self.branch}.")
        others = self.probabilities.drop(list(self.set))
        if len(others) and others.iloc[0] >= CLOSE:
            lines.append(
                f"That is a close call: {others.index[0]} ({_percent(others.iloc[0])}) is left "
                f"out only because delta allows a few misses. Use {setting(keep_above=0.15)} to "
                "keep such a class."
            )
        return lines

    def _reasons(self, label: Any) -> str:
        factors = self.evidence[label]
        strongest = factors[np.log(factors).abs().sort_values(ascending=False).index]
        parts = []
        for word, traits in (("for", strongest >= TELLING), ("against", strongest <= 1 / TELLING)):
            values = self.measurements[strongest.index[traits][:4]]
            if len(values):
                parts.append(
                    f"{word}: {', '.join(f'{name} {short(x)}' for name, x in values.items())}"
                )
        reasons = "; ".join(parts) or "no measurement speaks clearly for or against"
        return f"  {label} ({_percent(self.probabilities[label])}): {reasons}"

    def __str__(self) -> str:
        lines = self._verdict()
        if self.resembles is not None:
            lines.append(f"It looks far more like {self.resembles}, which the prior rules out.")
        if self.measurements.empty:
            lines.append("With no measurement, that is only how common each class is.")
        elif not self.stranger:
            lines += [
                *map(self._reasons, self.evidence),
                "These measurements are ordinary. It could still be of a class that was not in "
                "your table.",
            ]
        if self.unused:
            lines.append(
                f"Not used: {', '.join(map(str, self.unused))}. In the fitted table it was "
                "constant, or followed from other traits; give those instead."
            )
        if len(self.next_traits):
            chance = _percent(self.next_traits.iloc[0])
            lines.append(
                f"Measure {self.next_traits.index[0]} next: its chance to settle this is {chance}."
            )
        return "\n".join(lines)

    __repr__ = __str__
