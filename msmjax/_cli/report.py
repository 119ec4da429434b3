"""The command that writes a report."""

import shlex
from pathlib import Path
from typing import Any

import click

import msmjax as msm
from msmjax._cli import flags
from msmjax._cli.runtime import ARGUMENTS
from msmjax._cli.values import Numbers, OutputPath


@click.command()
@click.option("--out", type=OutputPath(".html"), required=True, help="The page to write.")
@click.option("--s", "s", type=float, help="Starting time.  [default: a typical entry time]")
@click.option("--times", type=Numbers(), help="Times in the tables.  [default: round ones]")
@click.option("--title", help="The heading of the page.")
@flags.flags(flags.method_name, flags.by, flags.level, flags.n_boot, flags.seed)
@flags.reads_data
def report(data: Any, out: Path, **options: Any) -> None:
    """Write one HTML page with the data, the curves, a comparison of methods and checks."""
    call = shlex.join(["msmjax", *map(str, click.get_current_context().meta[ARGUMENTS])])
    page = msm.report(data, call=call, **options)
    page.save(out)
    click.echo(
        f"Wrote {out}." + (f" Cautions on the page: {len(page.cautions)}." * bool(page.cautions))
    )


COMMANDS = [report]
