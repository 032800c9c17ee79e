"""Numbers and labels that people write for "not known"."""

import re

import numpy as np
import pandas as pd

from jsetclass._checks import listed

# A covariate's category for the rows in which it is empty.
UNKNOWN = "unknown"
PLACEHOLDERS = (-9999, -999, -99, -9, -1, 0, 99, 999, 9999, 99999)
# One or two zeros among measurements are slips. More could be a structure that some animals lack.
FEWEST_ZEROS = 3
NOT_KNOWN = (
    r"(?i)unk(nown|n)?\.?|un(sexed|aged|identified|determined|assigned|certain|sure|clear)"
    r"|indet(\.|erminate|ermined)?|not (known|determined|recorded)|n\.?d\.?|unbekannt|unbestimmt"
    r"|inconnue?|ind[eé]termin(ad[oa]|é)|desconocid[oa]|onbekend|ok[äa]nd|ukjent|ukendt|不明|未知"
)
# Among more classes than this, U is more likely a letter or a code than short for unknown.
FEW_CLASSES = 4


def placeholders_in(values: np.ndarray) -> list[int]:
    """The values such as -999 that lie far outside the rest of a column."""
    found = []
    for value in {np.fmin.reduce(values), np.fmax.reduce(values)} & set(PLACEHOLDERS):
        rest = values[(values != value) & ~np.isnan(values)]
        if len(pd.unique(rest)) < 5 or (np.ptp(rest) > 10 and value in (0, -1) and rest.min() < 5):
            continue
        room = np.ptp(rest) * (1 if value > 0 else 0.5)
        if value > rest.max() + room or value < min(rest.min() - room, 1):
            found.append(int(value))
    return found


def doubtful_zeros(traits: pd.DataFrame) -> str | None:
    """What to say, if zeros could be measurements or stand for none."""
    names = [
        name
        for name, column in traits.items()
        if (column == 0).sum() >= FEWEST_ZEROS and 0 in placeholders_in(column.to_numpy(float))
    ]
    if not names:
        return None
    return (
        f"the column {listed(names, 40)} has zeros far below all its other values, which could "
        "mean 'not measured'"
    )


def doubtful_labels(classes: list[object]) -> list[str]:
    """The labels that could be classes, or say that the class is not known."""
    texts = [label for label in classes if isinstance(label, str)]
    return [
        label
        for label in texts
        if re.fullmatch(NOT_KNOWN, label)
        or (label in ("U", "u") and len(classes) <= FEW_CLASSES)
        or (label.endswith("?") and label.rstrip("? ") in texts)
    ]
