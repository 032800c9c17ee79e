"""What a fit does about the faults that it finds in its rows, unless ``mend`` declines it."""

import logging
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass._groups import Groups
from jsetclass._replicates import replicates_in, with_lone_groups_split
from jsetclass._text.names import numbers_the_rows
from jsetclass._text.unknowns import doubtful_labels, doubtful_zeros, placeholders_in
from jsetclass._wording import setting
from jsetclass.estimators._records import EntryErrors
from jsetclass.estimators.diagnostics import cells_named, copies_in
from jsetclass.estimators.inputs import Columns, Inputs
from jsetclass.models.outliers import gross_errors

FAULTS = ("replicates", "entry_errors", "row_numbers", "unknowns")


class LabelledFrame(NamedTuple):
    X: Any
    columns: Columns
    inputs: Inputs
    y: Int[np.ndarray, "n"]


class Mending:
    """The ``kinds`` of fault that one fit may act on, and what it has to say of them.

    ``no_traits`` names the columns that it has found to be none.
    """

    def __init__(self, mend: Any) -> None:
        if isinstance(mend, bool | np.bool_):
            mend = FAULTS if mend else ()
        self.kinds = [mend] if isinstance(mend, str) or not isinstance(mend, Collection) else mend
        for kind in self.kinds:
            checks.one_of("mend (unless it is True or False)", kind, FAULTS)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.no_traits: list[Any] = []

    def note(self, text: str) -> None:
        self.notes.append(text)
        # Unless the caller has set up logging, this is printed as it is.
        logging.getLogger("jsetclass").warning(text)

    def refuse_unknown_labels(self, classes: np.ndarray) -> None:
        if "unknowns" in self.kinds and (labels := doubtful_labels(classes.tolist())):
            raise ValueError(
                f"the label {listed(labels)} could mean that the class is not known. If so, leave "
                f"those rows out of the fit; if it is a class, give {setting(mend=False)}"
            )

    def leave_out_row_numbers(self, frame: pd.DataFrame, traits: list[int]) -> list[int]:
        """The traits that remain. If none would, they are all kept."""
        left = [i for i in traits if frame.columns[i] not in self.no_traits] or traits
        if "row_numbers" not in self.kinds:
            return left
        found = [i for i in left if numbers_the_rows(frame.columns[i], frame.iloc[:, i])]
        if not 0 < len(found) < len(left):
            return left
        self.note(
            f"the column {listed(frame.columns[found])} only numbers the rows, and is no trait; "
            f"to fit it, give {setting(mend=False)}"
        )
        return [i for i in left if i not in found]

    def groups_in(self, frame: pd.DataFrame, labels: np.ndarray, folds: int | None) -> Groups:
        """Those of a column or the index. ``folds`` is ``None`` if a splitter has been given."""
        if "replicates" not in self.kinds or not (found := replicates_in(frame, labels)):
            return None
        if not found.is_sure or folds is None or found.groups.max() < folds:
            self.warnings.append(
                f"{found}. If a group is one animal or sample, give it as {setting('groups')}, or "
                "new ones may be missed far more often than reported"
            )
            return None
        groups, caveat = with_lone_groups_split(found.groups, labels)
        self.no_traits.append(found.column)
        self.note(
            f"{found}, which are taken for animals or samples, and left out whole{caveat}. To "
            f"leave out single rows, give {setting(mend=False)}"
        )
        return groups

    def groups_of_copies(
        self, X: Any, y: Int[np.ndarray, "n"], seen: Any, classes: np.ndarray, folds: int | None
    ) -> Groups:
        """``seen`` are X's fingerprints, and ``folds`` is as in ``groups_in``."""
        if "replicates" not in self.kinds or folds is None:
            return None
        if not (copies := copies_in(X, y, seen, None, classes)) or copies.groups.max() < folds:
            return None
        groups, caveat = with_lone_groups_split(copies.groups, classes[y])
        self.note(
            f"{copies.text}. A row is left out together with its copies{caveat}. To leave out "
            f"single rows, give {setting(mend=False)}"
        )
        return groups

    def without_entry_errors(
        self, table: LabelledFrame, groups: Groups, heavy: bool, takes_missing: bool
    ) -> tuple[Inputs, EntryErrors | None]:
        """The rows with placeholders and gross errors as missing values, and which cells they were.

        Only a value that no class comes near counts, so the labels hardly decide it.
        """
        X, columns, inputs, y = table
        values = _plain_numbers(columns, inputs)
        if "unknowns" in self.kinds and columns.names:
            names = list(map(columns.trait_name, range(values.shape[1])))
            if doubt := doubtful_zeros(pd.DataFrame(values, columns=names, copy=False)):
                raise ValueError(
                    f"{doubt}. If so, make them NaN; if they are measurements, give "
                    f"{setting(mend=False)}"
                )
        if "entry_errors" not in self.kinds:
            return inputs, None
        is_placeholder = _placeholders(values)
        if (level := columns.level_numbers(inputs)) is not None:
            y = y + (y.max() + 1) * level.astype(int)
        rest = np.where(is_placeholder, np.nan, values) if is_placeholder.any() else values
        wrong = is_placeholder | gross_errors(rest, y, inputs.covariates, groups, heavy)
        if not wrong.any():
            return inputs, None
        instead = "count as missing" if takes_missing else "are replaced by their class's median"
        self.note(
            "some values lie so far beyond every class that they are taken for entry errors, and "
            f"{instead} ({cells_named(wrong, columns, X, inputs)}). Correct them; or to fit them "
            f"as they are, give {setting(mend=False)}"
        )
        mended = inputs.hiding(wrong)
        if not takes_missing:
            usual = pd.DataFrame(mended.traits)
            usual = usual.groupby(y).transform("median").fillna(usual.median())
            mended = mended._replace(traits=np.where(wrong, usual, mended.traits))
        rows, traits = np.nonzero(wrong)
        return mended, EntryErrors(rows, traits, values[wrong], is_placeholder[wrong])


def _plain_numbers(columns: Columns, inputs: Inputs) -> Float[np.ndarray, "n d"]:
    """With NaN for categories, ranks, and cells that were written as intervals."""
    values = inputs.traits.copy()
    for trait, reading in enumerate(columns.readings or ()):
        if reading.categories or reading.ranks:
            values[:, trait] = np.nan
        elif bounds := inputs.cells(trait).bounds:
            with np.errstate(invalid="ignore"):
                values[bounds.cells & ~reading.rounded(bounds), trait] = np.nan
    return values


def _placeholders(values: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, "n d"]:
    """But for zeros, which may be meant."""
    found = np.zeros(values.shape, bool)
    for trait, column in enumerate(values.T):
        for value in filter(None, placeholders_in(column)):
            found[:, trait] |= column == value
    return found
