"""Commands that show the data, rewrite it, or make a report of it."""

import shlex
from pathlib import Path
from typing import Any

import click

import msmjax as msm
from msmjax._base.choices import WrittenLayout
from msmjax._cli import flags, values
from msmjax._cli.flags import option
from msmjax._cli.runtime import ARGUMENTS


@click.command()
@option("--out", values.OutputPath(".html"), "The page to write.", required=True)
@option("--s", float, "Starting time.  [default: a typical entry time]")
@option("--times", values.NUMBERS, "Times in the tables.  [default: round ones]")
@option("--title", str, "The heading of the page.")
@flags.flags(flags.method_name, flags.by, flags.level, flags.n_boot, flags.seed, flags.backend)
@flags.reads_data
def report(data: "msm.Histories", out: Path, **options: Any) -> None:
    """Write one HTML page with the data, the curves, a comparison of methods and checks."""
    call = shlex.join(["msmjax", *map(str, click.get_current_context().meta[ARGUMENTS])])
    page = msm.report(data, call=call, **options)
    page.save(out)
    cautions = f" Cautions on the page: {len(page.cautions)}." if page.cautions else ""
    click.echo(f"Wrote {out}.{cautions}")


@click.command()
@flags.reads_data
def describe(data: "msm.Histories") -> None:
    """Show the states, the possible moves and how often each was seen."""
    click.echo(repr(data))


def write_layout(data: "msm.Histories", layout: WrittenLayout, out: Path | None) -> None:
    table = msm.Result(f"{layout} layout", data.to_frame(layout=layout))
    if out:
        table.save(out)
    else:
        click.echo(table.to_csv(), nl=False)


@click.command()
@option("--to", WrittenLayout, "The new layout.", required=True)
@flags.out_or_print
@flags.reads_data
def convert(data: "msm.Histories", to: WrittenLayout, out: Path | None = None) -> None:
    """Rewrite the data in another layout or file format."""
    write_layout(data, to, out)


COMMANDS = [report, describe, convert]
