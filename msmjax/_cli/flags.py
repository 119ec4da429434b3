"""The flags that commands share. A flag that is not given leaves the function's own default."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

import msmjax as msm
from msmjax._cli.runtime import enable_compilation_cache
from msmjax._cli.values import (
    Codes,
    Given,
    Names,
    NumberOrWord,
    Numbers,
    OutputPath,
    Renames,
    refuse_overwriting,
)

Command = Callable[..., Any]
LAYOUTS = ("illness-death", "gap-times", "p3state", "wide", "long", "mstate", "counting", "visits")
TABLE_PATH = OutputPath(".csv", ".tsv", ".json", ".parquet", ".xlsx")


def flags(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several options as one decorator, in the order written."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def one_of(*choices: str) -> click.Choice:
    return click.Choice(choices, case_sensitive=False)


def switch(name: str, help: str) -> Callable[[Command], Command]:
    return click.option(name, is_flag=True, default=None, help=help)


_READING: dict[str, dict[str, Any]] = {
    "layout": {
        "type": one_of(*LAYOUTS, "endpoints", "episodes", "move-times"),
        "help": "By default it is told from the columns.",
    },
    "columns": {
        "type": Renames(),
        "help": "Your names for our columns, as in time1=relapse,Stime=days.",
    },
    "states": {"type": Names(), "help": "The states in order, or names for numbered ones."},
    "transitions": {
        "type": Names(),
        "metavar": "'1->2,...'",
        "help": "The moves that can happen.  [default: those in the data]",
    },
    "absorbing": {"type": Names(), "help": 'The states that cannot be left; "" for none.'},
    "censored": {"metavar": "A,B,...", "help": "The values that mean no event."},
    "event_codes": {
        "type": Codes(),
        "help": "The values that mark an event; CNSR=0 gives one column its own.",
    },
    "same_time": {
        "type": NumberOrWord(),
        "help": "Two moves at one instant: jump, drop, error, or a number to add to the later.",
    },
    "short_follow_up": {
        "type": one_of("censor", "extend"),
        "help": "When follow-up for illness ends before follow-up for death.",
    },
    "missing": {
        "type": one_of("error", "drop"),
        "help": "Subjects who lack a value that is needed.  [default: error]",
    },
    "time_tolerance": {"type": float, "help": "Merge times within this relative distance."},
    "unit": {
        "type": one_of("hours", "days", "weeks", "months", "years"),
        "help": "What dates become.  [default: days]",
    },
    "date_order": {"type": one_of("dmy", "mdy", "ymd"), "help": "Where the dates do not show it."},
    "decimal": {"type": one_of(".", ","), "help": "Where the numbers do not show it."},
    "encoding": {"help": "The code page of a file that is not Unicode."},
    "sheet": {"help": "The sheet of a workbook, or the table in an .rda or .xpt file."},
}


def reads_data(command: Command) -> Command:
    """Adds FILE and the reading flags; the command gets `Histories` as its first argument."""

    @wraps(command)
    def run(file: str | None, dataset: str | None, **options: Any) -> Any:
        if (file is None) == (dataset is None):
            raise click.UsageError("Give either FILE (- for standard input) or --dataset.")
        refuse_overwriting()
        enable_compilation_cache()
        options = {name: value for name, value in options.items() if value is not None}
        reading = {name: options.pop(name) for name in _READING if name in options}
        if options.get("observed") == "panel":
            # Rows that are visits may jump over states, which only the model knows to allow.
            reading.pop("transitions", None)
        source = getattr(msm.datasets, dataset)() if dataset else file
        return command(msm.read(source, **reading), **options)

    return flags(
        click.argument("file", required=False),
        click.option(
            "--dataset",
            type=one_of("colon", "heart", "bladder", "myeloid"),
            help="A bundled data set, in place of FILE.",
        ),
        *(click.option(f"--{name.replace('_', '-')}", **spec) for name, spec in _READING.items()),
    )(run)


def shows_result(command: Command) -> Command:
    """Adds --out, --plot and --format for a command that returns a `Result`."""

    @wraps(command)
    def run(*data: Any, out: Path | None = None, plot: Path | None = None, **options: Any) -> None:
        form = options.pop("format", None) or "table"
        result = command(*data, **options)
        # The plot is likelier to fail, and then no table should be left behind.
        for path in filter(None, (plot, out)):
            result.save(path)
        text = {"table": result.__repr__, "csv": result.to_csv, "json": result.to_json}[form]()
        click.echo(text.rstrip("\n"))

    return flags(
        click.option("--out", type=TABLE_PATH, help="Write the whole table to this file."),
        click.option("--plot", type=OutputPath(".png", ".pdf", ".svg"), help="Write the plot."),
        click.option(
            "--format",
            type=one_of("table", "csv", "json"),
            help="Print a summary (table, the default) or the whole frame.",
        ),
    )(run)


starts = click.option("--s", "s", type=Numbers(), help="Starting times.  [default: 0]")
times = click.option("--times", type=Numbers(), help="Values of t.  [default: every jump]")
seed = click.option("--seed", type=int, help="Seed of the random numbers.  [default: 0]")
level = click.option("--level", type=float, help="Confidence level.  [default: 0.95]")
n_boot = click.option("--n-boot", type=int, help="Bootstrap replicates.")
by = click.option("--by", type=Names(), help="Columns whose groups are estimated separately.")
presmooth = click.option(
    "--presmooth",
    help="The presmoother: logistic, probit, cloglog or cauchit, each optionally with :sqrt, "
    ":log1p or :quadratic; splines or splines:DF; nadaraya-watson or nadaraya-watson:BANDWIDTH; "
    "fixed:PROBABILITY.  [default: logistic]",
)
presmoothing = flags(
    presmooth,
    click.option("--ties", type=one_of("grouped", "sequential"), help="The presmoothed tie rule."),
)
method_name = click.option(
    "--method",
    type=one_of("aj", "paj", "kmw", "kmpw", "lm", "plm", "lmaj", "plmaj", "cs", "cs-pl", "lin"),
    help="The estimator.  [default: aj]",
)
method = flags(
    method_name,
    presmoothing,
    click.option("--denominator", type=one_of("margins", "weights"), help="For kmw and kmpw."),
)
groups = flags(
    by,
    click.option("--versus", help="Give each other group's difference from this one."),
    click.option("--given", type=Given(), help="Condition on values of a numeric column."),
    click.option(
        "--kernel",
        type=one_of("gaussian", "epanechnikov", "biweight", "triweight", "box"),
        help="For --given.  [default: gaussian]",
    ),
    click.option("--bandwidth", type=float, help="For --given.  [default: direct plug-in]"),
    switch("--local-linear", "For --given: local linear weights."),
)
limits = flags(
    click.option(
        "--se",
        type=one_of("auto", "plug-in", "influence", "bootstrap", "none"),
        help="The source of standard errors.  [default: auto]",
    ),
    click.option(
        "--ci",
        type=one_of("auto", "linear", "log", "log-log", "cloglog", "percentile", "basic", "bca"),
        help="The kind of limits.  [default: auto]",
    ),
    level,
    switch("--band", "Add a simultaneous bootstrap band."),
    n_boot,
    seed,
    click.option("--chunk-size", type=int, help="Replicates computed at once."),
    click.option("--max-memory", help="Memory budget, such as 500MB.  [default: 2GB]"),
    click.option("--precision", type=one_of("float64", "float32"), help="[default: float64]"),
)
