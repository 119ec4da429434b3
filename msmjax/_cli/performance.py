"""The command that summarises a table of simulated estimates."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import msmjax as msm
from msmjax._cli import flags, values
from msmjax._cli.flags import option

if TYPE_CHECKING:
    import pandas as pd

_TITLE = "Performance, with Monte Carlo standard errors"
_PRINTED = ("bias", "empirical_se", "model_se", "coverage", "power", "relative_precision", "failed")
_NUMBER_OR_COLUMN = values.Parsed("number|column", values.NUMBER_OR_WORD.parse)


def _summary(table: "pd.DataFrame") -> "msm.Result":
    """The main measures, each beside its error, since all the columns fit on no screen."""
    shown = table.loc[:, :"truth"].copy()
    for name in ("mean",) * bool(table["truth"].isna().any()) + _PRINTED:
        if table[name].notna().any():
            pairs = zip(table[name], table[f"{name}_mcse"], strict=True)
            shown[name] = [f"{x:.4g} ({error:.2g})".replace(" (nan)", "") for x, error in pairs]
    note = "These are the main measures; --out or --format csv gives them all."
    return msm.Result(_TITLE, shown.replace("nan", "NaN"), [note])


@click.command()
@click.argument("file")
@option("--truth", _NUMBER_OR_COLUMN, "The true value, or its column.  [default: truth]")
@option("--estimate", str, "The column of the estimates.  [default: estimate]")
@option("--std-error", str, "The column of their standard errors.  [default: std_error]")
@option("--lower", str, "The column of the lower confidence limits.  [default: lower]")
@option("--upper", str, "The column of the upper confidence limits.  [default: upper]")
@option("--p-value", str, "The column of the p-values.  [default: p_value]")
@option("--by", values.NAMES, "Columns whose groups are summarised separately.")
@option("--method", str, "The column of the methods.  [default: method]")
@option("--reference", str, "The method that the others are compared with.  [default: the first]")
@option("--replicate", str, "The column that identifies the data sets.  [default: replicate]")
@flags.level
@option("--df", _NUMBER_OR_COLUMN, "Degrees of freedom, or their column, for t intervals.")
@option("--out", flags.TABLE_PATH, "Write the whole table to this file.")
@option(
    "--format", ("table", "csv", "json"), "Print a summary (table, the default) or the whole frame."
)
def performance(file: str, out: Path | None, format: str | None, **options: Any) -> None:
    """Bias, coverage and power from a file of simulated estimates."""
    values.refuse_overwriting()
    table = msm.performance(file, **{name: x for name, x in options.items() if x is not None})
    result = msm.Result(_TITLE, table)
    if out:
        result.save(out)
    text = {"csv": result.to_csv, "json": result.to_json, "table": lambda: repr(_summary(table))}
    click.echo(text[format or "table"]().rstrip("\n"))


COMMANDS = [performance]
