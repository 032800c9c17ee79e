"""Options that several commands share. ``None`` leaves a setting as the estimator has it."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer


def _option(panel: str, text: str, metavar: str | None = None, *flags: str) -> Any:
    return typer.Option(
        *flags, help=text, metavar=metavar, rich_help_panel=panel, show_default=False
    )


def columns(text: str, metavar: str = "COL") -> Any:
    return _option("Columns", text, metavar)


def model(text: str, metavar: str | None = None) -> Any:
    return _option("Model", text, metavar)


def costs(text: str, metavar: str | None = None, *flags: str) -> Any:
    return _option("Tuning", text, metavar, *flags)


def reading(text: str, metavar: str | None = None) -> Any:
    return _option("Reading the file", text, metavar)


File = Annotated[
    Path,
    typer.Argument(
        help="A table with a header line: text, a workbook or Parquet. - is standard input.",
        metavar="FILE",
    ),
]
Model = Annotated[
    Path, typer.Argument(help="The folder that fit wrote, or a saved model.", metavar="DIR")
]
Label = Annotated[str, columns("The column with each row's class.")]
Groups = Annotated[
    str | None,
    columns(
        "Rows with the same value here, such as one animal's, belong together. "
        "Default: a column that seems to name animals; none declines that."
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
Memory = Annotated[
    str | None, typer.Option(help="Working memory, such as 2GB. Default: half.", metavar="SIZE")
]

Block = Annotated[
    str | None,
    columns(
        "The column with each class's block; or for a class tree several, such as "
        "genus,family. Default: one block."
    ),
]
Blocks = Annotated[
    str | None,
    costs(
        "Each class's block, in place of --block; or with several --eps, GENUS/FAMILY.",
        "CLASS=BLOCK,...",
    ),
]
ClassPrior = Annotated[
    str | None, costs("proportional (default), flat, CLASS=NUMBER,... or a list CLASS,...", "PRIOR")
]
Population = Annotated[
    str | None,
    typer.Option(
        help="The classes at this site, as CLASS,... or with their shares, as CLASS=NUMBER,... "
        "Others are in no set. With predict, 'estimate' takes the shares from the rows.",
        metavar="PRIOR",
    ),
]
Temperature = Annotated[
    str | None, costs("Softens overconfident probabilities: a number, or auto. Default: 1.", "T")
]
Eps = Annotated[
    str | None,
    costs(
        "a / b: the cost of an extra class in the right block, over that of one in a wrong "
        "block. Default: 0.5. A class tree takes one for each level, such as 0.25,0.5.",
        "X",
    ),
]
Criterion = Annotated[
    Literal["exact", "within_block", "covered", "block_covered"] | None,
    costs(
        "covered (default) or block_covered: miss at most --delta. exact or within_block: miss "
        "as few as can be.",
        "NAME",
    ),
]
Delta = Annotated[float | None, costs("The share of rows that may be missed. Default: 0.05.", "X")]
Weights = Annotated[
    str | None,
    costs("How rows count: observation (default), class, rare, or CLASS=NUMBER,...", "NAME"),
]
Frequency = Annotated[
    str | None, costs("How common each class is, for --weights rare.", "CLASS=NUMBER,...")
]
Guarantee = Annotated[
    Literal["auto", "none", "marginal", "per_class", "clustered"] | None,
    costs(
        "Conformal coverage: marginal, per_class or clustered; or none, for the paper's rule. "
        "Default: auto, which is marginal under any weights.",
        "NAME",
    ),
]
ClassDelta = Annotated[
    str | None,
    costs("The share of its rows that any one class may miss, or none. Default: 3 delta.", "X"),
]
Paper = Annotated[
    bool,
    typer.Option(
        "--paper",
        help="The paper's way: normal classes by NUTS, its rule for b, nothing that widens or "
        "empties a set, and --no-mend. Other flags override it.",
    ),
]
Confidence = Annotated[
    str | None,
    costs(
        "Keep the guarantee for this share of calibration sets, such as 0.9, and not only on "
        "average. Default: none.",
        "X",
    ),
]
AllowEmpty = Annotated[
    bool | None,
    costs(
        "Whether a set may be empty, or gets the most probable class (default).",
        None,
        "--allow-empty/--no-allow-empty",
    ),
]
KeepAbove = Annotated[
    str | None,
    costs("Also keep every class that is at least this probable, or none. Default: 0.15.", "P"),
]
FixedCosts = Annotated[
    str | None,
    costs("Fixed costs in place of tuning, one more than the levels; 'none' tunes again.", "A,B"),
]
Adaptive = Annotated[
    str | None,
    costs(
        "Adaptive sets in place of costs: aps; or PENALTY,FREE for RAPS, such as 0.01,2; or none.",
        "KIND",
    ),
]
Link = Annotated[
    Literal["log", "identity"] | None,
    costs("For --cost-covariates: log (default) or identity.", "NAME"),
]
OutlierLevel = Annotated[
    str | None,
    costs(
        "Give the empty set to a row whose outlier p-value is below this for every class; or none. "
        "Default: 0.001.",
        "X",
    ),
]

Encoding = Annotated[str | None, reading("Such as utf-8 or cp1250. Default: detected.", "NAME")]
Delimiter = Annotated[
    str | None, reading("One character, tab or space. Default: detected.", "CHAR")
]
Decimal = Annotated[
    Literal["point", "comma"] | None,
    reading("The decimal mark, point or comma. Default: detected.", "MARK"),
]
Sheet = Annotated[
    str | None,
    reading("The workbook's sheet; or all, which stacks them and adds a column sheet.", "NAME"),
]
Layout = Annotated[
    Literal["wide", "long", "transposed", "two-headers"] | None,
    reading(
        "wide: a row for each animal; long: a line for each measurement; transposed: a line for "
        "each trait; or two-headers. Default: detected.",
        "NAME",
    ),
]
NotNa = Annotated[
    list[str] | None,
    reading(
        "A spelling, such as NA or 0, that is meant, and no empty cell. Can be repeated.", "TEXT"
    ),
]
Na = Annotated[
    list[str] | None, reading("A further spelling of an empty cell. Can be repeated.", "TEXT")
]
