"""Commands that show or rewrite the data."""

from pathlib import Path
from typing import Any

import click

import msmjax as msm
from msmjax._cli import flags


@click.command()
@flags.reads_data
def describe(data: Any) -> None:
    """Show the states, the possible moves and how often each was seen."""
    click.echo(repr(data))


@click.command()
@click.option("--to", type=flags.one_of(*flags.LAYOUTS), required=True, help="The new layout.")
@click.option("--out", type=flags.TABLE_PATH, help="The file to write.  [default: print CSV]")
@flags.reads_data
def convert(data: Any, to: str, out: Path | None = None) -> None:
    """Rewrite the data in another layout or file format."""
    table = msm.Result(f"{to} layout", data.to_frame(layout=to))
    if out:
        table.save(out)
    else:
        click.echo(table.to_csv(), nl=False)


COMMANDS = [describe, convert]
