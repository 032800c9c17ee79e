"""A table's cells, as numbers and as labels."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product

import numpy as np
import pandas as pd

from jsetclass._checks import listed
from jsetclass._text.cells import (
    NO_LABEL,
    NO_NUMBER,
    TURNED_INTO_A_DATE,
    Percentage,
    decimal_mark,
    folded,
    one_number,
    parse_numbers,
    tidy,
    usual_width,
)
from jsetclass._text.units import with_units_read
from jsetclass.estimators.inputs import interval_in
from jsetclass.io.tables._headers import unnumbered

SPREADSHEET_FAULT = (
    r"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!)|.*\(a formula with no saved value\)"
)
FAULTS_LISTED = 40


def is_mere_case(spelling: str) -> bool:
    """Whether capitals are where a typist might put them. Those of hId and hEd mean something."""
    return not re.search(r"\b[a-z]+[A-Z]", spelling)


def _with_one_width(spellings: pd.Series, codes: np.ndarray) -> pd.Series:
    """Spellings that differ only by the width of their letters all become the commonest."""
    if all(map(str.isascii, spellings)):
        return spellings
    by_count = spellings.iloc[np.argsort(np.bincount(codes), kind="stable")]
    commonest = {usual_width(text): text for text in by_count}
    return spellings.map(lambda text: commonest[usual_width(text)]).astype(object)


def raise_all(faults: Iterable[str]) -> None:
    """One error for all of these, with a line for each."""
    if faults := list(faults):
        raise ValueError("\n  ".join(faults))


@dataclass
class Table:
    """A file's cells, which can be read as numbers or as labels.

    Attributes:
        cells: the cells as they stand in the file, indexed by line.
        notes: how they were read, in sentences.
        decimal: the decimal mark, if one was given.
        missing: further spellings of an empty cell.
        delimiter: that of a text file.
        encoding: that of a text file.
        not_missing: usual spellings of an empty cell that are labels here.
        percent: for some columns, what 1% is as a number: 1, or 0.01.
        units: for some columns, the unit that a number may be written with.
    """

    cells: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    missing: frozenset[str] = frozenset()
    delimiter: str | None = None
    encoding: str | None = None
    not_missing: frozenset[str] = frozenset()
    percent: Mapping[str, float] | None = None
    units: Mapping[str, str] | None = None

    @cached_property
    def _parsed(self) -> dict[str, tuple[pd.Series, pd.Series]]:
        return {}

    @cached_property
    def _intervals(self) -> dict[str, pd.Series]:
        return {}

    @cached_property
    def _codes(self) -> dict[str, tuple[np.ndarray, pd.Series]]:
        return {}

    def find(self, name: object) -> str:
        """Find a column, whatever the letter case and stray spaces.

        Args:
            name: a column's name.

        Returns:
            The name as the file spells it.
        """
        if (exact := tidy(str(name))) in self.cells.columns:
            return exact
        names = list(self.cells.columns)
        found = [own for own in names if folded(own) == folded(name)]
        if len(found) == 1:
            return found[0]
        if alike := self.namesakes(str(name)):
            raise ValueError(
                f"the column name {name!r} is repeated; give each column its own name, or say "
                f"which you mean: {listed(alike)}"
            )
        close = difflib.get_close_matches(str(name), names, 1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise ValueError(
            f"the file has no column {name!r}; {hint}Its columns are {listed(names, 40)}"
        )

    def namesakes(self, name: str) -> list[str]:
        """Find the columns that the file calls by one name.

        Args:
            name: a column's name.

        Returns:
            Their numbered names, or none if the name is not repeated.
        """
        alike = self._by_repeated_name.get(folded(name), [])
        return alike if len(alike) > 1 else []

    @cached_property
    def _by_repeated_name(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for own in self.cells.columns:
            if (name := unnumbered(own)) != own:
                found[folded(name)].append(own)
        return found

    @property
    def empty_labels(self) -> frozenset[str]:
        """The folded spellings of an empty cell in a column of labels."""
        return (NO_LABEL | self.missing) - self.not_missing

    @cached_property
    def _mark(self) -> str:
        return self.decimal or decimal_mark(self.cells)

    @property
    def mark(self) -> str:
        """The decimal mark: given, or detected."""
        return self._mark

    def without(self, lines: Sequence[int] | pd.Index) -> "Table":
        """Drop some rows.

        Args:
            lines: their line numbers.

        Returns:
            The other rows, read as these were. That table shares the notes.
        """
        return self._with_cells(self.cells.drop(lines))

    def with_column(self, name: str, cells: pd.Series) -> "Table":
        """Replace the cells of one column.

        Args:
            name: a column's name.
            cells: the new cells, indexed by line.

        Returns:
            A new table, which shares the notes.
        """
        return self._with_cells(self.cells.assign(**{self.find(name): cells.astype(object)}))

    def _with_cells(self, cells: pd.DataFrame) -> "Table":
        table = replace(self, cells=cells)
        vars(table)["_mark"] = self.mark
        return table

    def _parse(self, column: pd.Series) -> tuple[pd.Series, pd.Series]:
        return parse_numbers(column, self.mark, self.decimal is not None, NO_NUMBER | self.missing)

    def _percentage_cells(self, name: str) -> np.ndarray:
        """Which cells of a workbook are shown as percentages."""
        column = self.cells[name]
        if column.dtype != object:
            return np.zeros(len(column), bool)
        return np.array([type(cell) is Percentage for cell in column], bool)

    def one_percent(self, name: str) -> float | None:
        """What 1% is as a number in this column, if the column holds percentages.

        A workbook holds 19% as 0.19, and the text "19%" is 19, unless ``percent`` says otherwise.

        Args:
            name: a column's name.

        Returns:
            1 or 0.01, or ``None`` for any other column.
        """
        name = self.find(name)
        if given := {folded(own): x for own, x in (self.percent or {}).items()}.get(folded(name)):
            return given
        if self._percentage_cells(name).any():
            return 0.01
        column = self.cells[name]
        is_text = column.dtype.kind not in "iuf"
        return 1.0 if is_text and column.astype("str").str.endswith("%").any() else None

    @cached_property
    def _units(self) -> dict[str, str | None]:
        return {folded(name): unit for name, unit in (self.units or {}).items()}

    def unit(self, name: str) -> str | None:
        """The unit of a column's numbers, if it is written in its cells or under its header.

        Args:
            name: a column's name.

        Returns:
            Such as ``"mm"``, or ``None``.
        """
        self.parsed(name)
        return self._units.get(folded(self.find(name)))

    def parsed(self, name: str) -> tuple[pd.Series, pd.Series]:
        """Read a column as numbers, without refusing any cell.

        Args:
            name: a column's name.

        Returns:
            The numbers, and for each bad cell what is wrong with it. Both are indexed by line.
        """
        if (name := self.find(name)) not in self._parsed:
            values, faults = self._parse(self.cells[name])
            if self.percent and self.one_percent(name) == 1:
                values = values.mask(self._percentage_cells(name), values * 100)
            if len(faults):
                known, one_percent = self._units.get(folded(name)), self.one_percent(name) or 1.0
                values, faults, unit = with_units_read(
                    self.cells[name], (values, faults), self._parse, known, one_percent
                )
                self._units[folded(name)] = known or unit
            if self.missing:
                spelled = pd.Series([text.replace(",", ".") for text in self.missing], dtype=object)
                values = values.mask(values.isin(parse_numbers(spelled, ".", True, NO_NUMBER)[0]))
            self._parsed[name] = values, faults
        return self._parsed[name]

    def numbers(self, name: str) -> pd.Series:
        """Read a column as numbers. A bad cell is an error.

        Args:
            name: a column's name.

        Returns:
            The numbers by line, with NaN for an empty cell.
        """
        self.refuse_bad_cells([name])
        return self.parsed(name)[0].copy()

    def intervals(self, name: str) -> pd.Series:
        """Find the cells of a column that are intervals, such as ``<0.01``.

        Args:
            name: a column's name.

        Returns:
            Each such cell as a ``pandas.Interval`` or as ``"< LOD"``, by line.
        """
        if (name := self.find(name)) not in self._intervals:
            spelled = self.cells[name][self.parsed(name)[1].index].astype(object)
            certain = self.decimal is not None
            found = {
                text: interval_in(tidy(text), partial(one_number, mark=self.mark, certain=certain))
                for text in spelled.unique()
            }
            self._intervals[name] = spelled.map(found).astype(object).dropna()
        return self._intervals[name]

    def measurements(self, name: str) -> pd.Series:
        """Read a column as a trait for ``BayesSetClassifier``. A bad cell is an error.

        Args:
            name: a column's name.

        Returns:
            The ``numbers``, with the ``intervals`` among them.
        """
        self.refuse_bad_cells([], traits=[name])
        values = self.parsed(name)[0].copy()
        if len(intervals := self.intervals(name)):
            values = values.astype(object)
            values[intervals.index] = intervals
        return values

    def refuse_bad_cells(
        self, names: Iterable[str], more: "Table | None" = None, traits: Iterable[str] = ()
    ) -> None:
        """Raise one ``ValueError`` for all the bad cells, with a line for each spelling.

        Args:
            names: the columns that must hold numbers.
            more: further rows of the same file, to check too.
            traits: further columns, which may also hold intervals.
        """
        traits = list(map(self.find, traits))
        places: dict[tuple[str, str], dict[str, list[int]]] = {}
        first_dates: dict[str, str] = {}
        tables = [self, more] if more and len(more.cells) else [self]
        for name, table in product([*traits, *map(self.find, names)], tables):
            faults = table.parsed(name)[1]
            if len(faults) and name in traits:
                faults = faults.drop(table.intervals(name).index)
            cells = table.cells[name][faults.index]
            for line, cell, why in zip(faults.index, cells, faults, strict=True):
                # Dates are one fault, however many spellings they have.
                is_a_date = why == TURNED_INTO_A_DATE
                text = first_dates.setdefault(name, tidy(cell)) if is_a_date else tidy(cell)
                places.setdefault((text, why), {}).setdefault(name, []).append(line)
        if not places:
            return
        found = []
        for (text, why), columns in list(places.items())[:FAULTS_LISTED]:
            (name, (line, *again)), *others = columns.items()
            also = [f"line {listed(again)}"] * bool(again)
            also += [f"column {listed([name for name, _ in others], 40)}"] * bool(others)
            found.append(f"column {name!r}, line {line}: {text!r:.80} {why}")
            found[-1] += f" (also in {', and in '.join(also)})" * bool(also)
        if len(places) > FAULTS_LISTED:
            found.append(f"and {len(places) - FAULTS_LISTED} more spellings")
        example = next(iter(places))[0][:40].replace('"', "")
        found.append(f'To take such cells as empty, name each spelling, as in --na "{example}"')
        raise ValueError("\n  ".join(found))

    def _coded(self, name: str) -> tuple[np.ndarray, pd.Series]:
        """Each cell's place among the column's spellings, which are indexed by their first line."""
        if (name := self.find(name)) not in self._codes:
            codes, distinct = self.cells[name].factorize(use_na_sentinel=False)
            merged, spellings = pd.factorize(np.array(list(map(tidy, distinct)), object))
            codes = merged[codes]
            firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(spellings)))
            self._codes[name] = codes, pd.Series(spellings, self.cells.index[firsts], object, name)
        return self._codes[name]

    def text(self, name: str) -> pd.Series:
        """Read a column as text.

        Args:
            name: a column's name.

        Returns:
            The cells by line, with stray spaces removed.
        """
        codes, spellings = self._coded(name)
        return spellings.take(codes).set_axis(self.cells.index)

    def labels(self, name: str, may_be_empty: bool = False) -> pd.Series:
        """Read a column as labels. Two that differ only by letter case are an error.

        Args:
            name: a column's name.
            may_be_empty: whether an empty cell is NaN, and not an error.

        Returns:
            The labels by line.
        """
        codes, spellings = self._coded_labels(name, may_be_empty)
        return spellings.take(codes).set_axis(self.cells.index)

    def _coded_labels(self, name: str, may_be_empty: bool = False) -> tuple[np.ndarray, pd.Series]:
        name = self.find(name)
        codes, firsts = self._coded(name)
        firsts = _with_one_width(firsts, codes)
        faults = [
            f"column {name!r}, line {line}: {text!r} is a spreadsheet's fault, not a label; mend "
            "it, or take it as empty with --na"
            for line, text in firsts[firsts.str.fullmatch(SPREADSHEET_FAULT)].items()
            if folded(text) not in self.empty_labels
        ]
        is_empty = firsts.map(folded).isin(self.empty_labels)
        if len(blank := self.cells.index[is_empty.to_numpy()[codes]]) and not may_be_empty:
            more = f", as are {len(blank) - 1} more" if len(blank) > 1 else ""
            faults.append(
                f"column {name!r}, line {blank[0]}, is empty ({firsts[blank[0]]!r}){more}; "
                "fill it in, or delete the row"
            )
        plain = firsts[~is_empty & firsts.map(is_mere_case).astype(bool)].drop_duplicates()
        twins = plain[plain.str.casefold().duplicated(keep=False)]
        faults += [
            f"column {name!r} has "
            + " and ".join(f"{text!r} (line {line})" for line, text in alike.items())
            + ", which differ only by letter case; spell them alike, or clearly apart"
            for _, alike in twins.groupby(twins.str.casefold(), sort=False)
        ]
        raise_all(faults[:FAULTS_LISTED])
        return codes, firsts.mask(is_empty)

    def blocks(self, label: str, block: str) -> dict[str, str]:
        """Read each class's block from two columns. A class in two blocks is an error.

        Args:
            label: the column of classes.
            block: the column of blocks.

        Returns:
            A mapping from class to block.
        """
        of_class, classes = self._coded_labels(label)
        of_block, blocks = self._coded_labels(block)
        new = ~pd.Series(of_class * len(blocks) + of_block).duplicated().to_numpy()
        pairs = pd.DataFrame(
            {"class": classes.to_numpy()[of_class[new]], "block": blocks.to_numpy()[of_block[new]]},
            self.cells.index[new],
        )
        pairs = pairs.drop_duplicates()
        torn = pairs[pairs["class"].duplicated(keep=False)]
        raise_all(
            f"the class {label!r} is in two blocks: {own.iloc[0]!r} (line {own.index[0]}) and "
            f"{own.iloc[1]!r} (line {own.index[1]}); give each class one block"
            for label, own in list(torn.groupby("class", sort=False)["block"])[:FAULTS_LISTED]
        )
        return dict(zip(pairs["class"], pairs["block"], strict=True))
