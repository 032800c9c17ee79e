"""The commands and their help."""

import gc
import os
import sys
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Literal

import typer

from jsetclass._version import __version__
from jsetclass.cli import _options as options
from jsetclass.cli._interrupts import stopping_on_ctrl_c
from jsetclass.cli._messages import say, without_tracebacks

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def use_compilation_cache() -> None:
    """Keep compiled kernels between runs.

    They are code, so they go in the user's own cache folder.
    """
    import jax
    import platformdirs

    if not jax.config.values["jax_compilation_cache_dir"]:
        folder = platformdirs.user_cache_path("jsetclass") / "compiled"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            say(f"note: compiled code will not be kept for the next run ({error})")
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _commands() -> ModuleType:
    """Importing JAX and SciPy makes many objects that stay, and that no collection need see."""
    if (name := "jsetclass.cli._commands") not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import_module(name)
        finally:
            gc.freeze()
            gc.enable()
    return import_module(name)


def _run(command: str, arguments: dict[str, Any]) -> None:
    with without_tracebacks(), ExitStack() as stack:
        commands = _commands()
        use_compilation_cache()
        if memory := arguments.get("memory"):
            stack.enter_context(import_module("jsetclass").memory_budget(memory))
        given = {name: value for name, value in arguments.items() if value is not None}
        stack.enter_context(commands.as_private_as_its_input(given))
        try:
            getattr(commands, command)(given)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _version(asked: bool) -> None:
    if asked:
        print(f"jsetclass {__version__}")
        raise typer.Exit


@app.callback()
def jsetclass(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Classify with sets: one class where the case is clear, a few where it is not.

    Start with 'jsetclass demo', then try 'jsetclass fit' on your own spreadsheet.
    """


@app.command()
def demo(
    out: Annotated[
        Path | None, typer.Option(help="Default: a new folder, jsetclass-demo.", metavar="DIR")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit the Palmer penguins, show some ambiguous birds, and write a report."""
    _run("demo", locals())


@app.command()
def fit(
    file: options.File,
    label: options.Label,
    auto: Annotated[
        bool,
        typer.Option(
            "--auto",
            help="The default: the automatic family, with safe sets. Beside --family or "
            "--covariance-by, this flag also asks for the quickest sampler.",
        ),
    ] = False,
    paper: options.Paper = False,
    out: Annotated[
        Path | None,
        typer.Option(
            help="The folder for the results. Default: a new one, FILE-model.", metavar="DIR"
        ),
    ] = None,
    block: options.Block = None,
    traits: Annotated[
        str | None,
        options.columns(
            "The traits, numbers or text; a name may hold * or ?. Default: "
            "the columns that look like measurements.",
            "A,B,C",
        ),
    ] = None,
    drop: Annotated[
        str | None, options.columns("Columns that look like measurements, but are none.", "A,B")
    ] = None,
    covariates: Annotated[
        str | None, options.columns("Columns, such as age, that shift each class's mean.", "A,B")
    ] = None,
    covariance_by: Annotated[
        str | None,
        options.columns("A column, such as age, for whose levels each class has its own spread."),
    ] = None,
    cost_covariates: Annotated[
        str | None, options.columns("Columns on which the costs depend.", "A,B")
    ] = None,
    categorical: Annotated[
        str | None,
        options.columns(
            "Columns of categories to use as traits, or all for any text that looks like one; and "
            "covariates whose numbers are only codes.",
            "A,B",
        ),
    ] = None,
    resolution: Annotated[
        str | None,
        options.columns("The steps that traits are rounded to, such as wing=0.5.", "TRAIT=X,..."),
    ] = None,
    ordinal: Annotated[
        list[str] | None,
        options.columns(
            "A trait of scores, or of these words from the lowest up. Can be repeated.",
            "TRAIT[=A,B,C]",
        ),
    ] = None,
    detection_limit: Annotated[
        str | None,
        options.columns(
            "What a cell '< LOD' lies below. Default: the column's least value.", "TRAIT=X,..."
        ),
    ] = None,
    groups: options.Groups = None,
    mend: Annotated[
        bool | None,
        typer.Option(
            "--mend/--no-mend",
            help="Whether to leave replicates out together, and to take gross entry errors as "
            "missing (default), or to fit the rows as they stand.",
            rich_help_panel="Columns",
            show_default=False,
        ),
    ] = None,
    inference: Annotated[
        Literal["nuts", "exact", "gibbs", "auto"] | None,
        options.model(
            "nuts (default); exact: the closed form, for complete normal data; gibbs; or auto: "
            "the quicker of those two that suits.",
            "NAME",
        ),
    ] = None,
    family: Annotated[
        Literal["normal", "student", "auto"] | None,
        options.model(
            "auto, for classes of any shape; normal; or student, for heavy tails. Default: auto, "
            "or normal beside --covariance-by or another flag of this panel but --seed.",
            "NAME",
        ),
    ] = None,
    prior: Annotated[
        Path | None,
        options.model("A JSON file with the prior's mean, kappa, df and scale.", "FILE"),
    ] = None,
    loo: Annotated[
        Literal["importance", "refit"] | None,
        options.model("importance (default), or refit: new draws for every fold.", "NAME"),
    ] = None,
    chains: Annotated[int | None, options.model("Chains for each class. Default: 4.", "N")] = None,
    draws: Annotated[
        int | None, options.model("Draws in each chain. Default: by the sampler.", "N")
    ] = None,
    warmup: Annotated[
        int | None, options.model("Warm-up steps in each chain. Default: by family.", "N")
    ] = None,
    seed: Annotated[
        int | None, options.model("The same seed gives the same result. Default: 0.", "S")
    ] = None,
    blocks: options.Blocks = None,
    class_prior: options.ClassPrior = None,
    temperature: options.Temperature = None,
    eps: options.Eps = None,
    criterion: options.Criterion = None,
    delta: options.Delta = None,
    weights: options.Weights = None,
    frequency: options.Frequency = None,
    guarantee: options.Guarantee = None,
    confidence: options.Confidence = None,
    class_delta: options.ClassDelta = None,
    allow_empty: options.AllowEmpty = None,
    keep_above: options.KeepAbove = None,
    costs: options.FixedCosts = None,
    adaptive: options.Adaptive = None,
    link: options.Link = None,
    outlier_level: options.OutlierLevel = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    na: options.Na = None,
    not_na: options.NotNa = None,
    layout: options.Layout = None,
    memory: options.Memory = None,
    overwrite: options.Overwrite = False,
    summary: Annotated[
        bool,
        typer.Option("--summary", help="Print the full summary in place of a few lines."),
    ] = False,
) -> None:
    """Fit and tune a classifier on a labelled table.

    Writes model.jsetclass, loo_sets.csv (each row's set when it is left out), sweep.csv and
    report.html. Rows with no label get their sets in unlabelled_sets.csv, and rows that look
    mistaken are listed in rows_to_check.csv.

    Example: jsetclass fit birds.xlsx --label species
    """
    _run("fit", locals())


@app.command()
def predict(
    model: options.Model,
    file: options.File,
    out: Annotated[
        Path | None,
        typer.Option(
            help="An .xlsx, .parquet, .csv or .tsv file. Default: CSV on standard output.",
            metavar="FILE",
        ),
    ] = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    na: options.Na = None,
    not_na: options.NotNa = None,
    layout: options.Layout = None,
    memory: options.Memory = None,
    overwrite: options.Overwrite = False,
    class_prior: options.Population = None,
    class_prior_column: Annotated[
        str | None,
        typer.Option(
            help="A column that gives each row its own --class-prior. An empty cell keeps the "
            "model's.",
            metavar="COL",
        ),
    ] = None,
) -> None:
    """Give each row of a table its set, from the traits that it has.

    A row unlike every class is marked in the column stranger, beside its odd_trait. The column
    status says how well the probabilities were computed, not whether the identification is right.

    The output has the same rows in the same order: their other columns, the set, its size, the
    probabilities, and their traits.
    """
    _run("predict", locals())


@app.command()
def identify(
    model: options.Model,
    values: Annotated[
        list[str] | None,
        typer.Argument(help="Its measurements. With none, it prompts.", metavar="[NAME=VALUE]..."),
    ] = None,
    class_prior: options.Population = None,
) -> None:
    """Name one animal, with the reasons and what to measure next.

    The start of a name will do, if only one trait has it.

    Example: jsetclass identify birds-model wing=66 bill=17
    """
    _run("identify", locals())


@app.command()
def calibrate(
    model: options.Model,
    file: options.File,
    label: options.Label,
    out: Annotated[
        Path | None,
        typer.Option(
            help="The folder for the results. Default: a new one, DIR-calibrated; or with "
            "--overwrite, DIR itself.",
            metavar="DIR",
        ),
    ] = None,
    groups: options.Groups = None,
    delta: Annotated[
        float | None,
        options.costs("The share of rows that may be missed. Default: the model's.", "X"),
    ] = None,
    guarantee: Annotated[
        Literal["marginal", "per_class", "clustered"] | None,
        options.costs(
            "marginal, per_class or clustered. Default: the model's, or marginal.", "NAME"
        ),
    ] = None,
    confidence: options.Confidence = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    na: options.Na = None,
    not_na: options.NotNa = None,
    layout: options.Layout = None,
    memory: options.Memory = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Give a saved model its guarantee of coverage, from labelled rows that it has not seen.

    Example: jsetclass calibrate birds-model held.csv --label species
    """
    _run("calibrate", locals())


@app.command()
def tune(
    source: Annotated[
        Path,
        typer.Argument(
            help="A saved model or its folder; or a table of probabilities, one column a class.",
            metavar="SOURCE",
        ),
    ],
    label: Annotated[
        str | None, options.columns("In a table of probabilities, the column with the true class.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="A folder for the results. Default: only print them.", metavar="DIR"),
    ] = None,
    paper: options.Paper = False,
    block: options.Block = None,
    blocks: options.Blocks = None,
    class_prior: options.ClassPrior = None,
    temperature: options.Temperature = None,
    eps: options.Eps = None,
    criterion: options.Criterion = None,
    delta: options.Delta = None,
    weights: options.Weights = None,
    frequency: options.Frequency = None,
    guarantee: options.Guarantee = None,
    confidence: options.Confidence = None,
    class_delta: options.ClassDelta = None,
    allow_empty: options.AllowEmpty = None,
    keep_above: options.KeepAbove = None,
    costs: options.FixedCosts = None,
    adaptive: options.Adaptive = None,
    link: options.Link = None,
    outlier_level: options.OutlierLevel = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    na: options.Na = None,
    not_na: options.NotNa = None,
    layout: options.Layout = None,
    memory: options.Memory = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Retune a saved model with no new sampling, or tune any classifier's probabilities.

    Settings that are not given stay as the model has them. Probabilities must be for rows the
    classifier has not seen.

    Example: jsetclass tune birds --delta 0.01 --out birds-careful
    """
    _run("tune", locals())


@app.command()
def doctor() -> None:
    """Check each kernel, and a whole study, on this machine's default device.

    It names the devices and versions, and times the kernels. Paste its output into a bug report.
    The exit code is 1 if a check fails.
    """
    from jsetclass.cli._doctor import doctor as all_is_well

    if not all_is_well():
        raise typer.Exit(1)


def main() -> None:
    with stopping_on_ctrl_c():
        app(prog_name="jsetclass")
