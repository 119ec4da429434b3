"""Reruns the papers' simulations, and prints our figures beside theirs."""

import time
from pathlib import Path

import click
import pandas as pd

from experiments.papers import gap_times, transitions
from experiments.papers.comparison import ERRORS, summary

PAPERS = [*transitions.PAPERS, *gap_times.PAPERS]


@click.command()
@click.option("--only", multiple=True, help="Tables whose name starts with this: moreira/3, say.")
@click.option("--replicates", type=int, help="Data sets of each size.  [default: as the paper]")
@click.option("--seed", default=0, show_default=True)
@click.option("--brief", is_flag=True, help="Print the summary alone.")
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="All rows, as CSV.")
def main(
    only: tuple[str, ...], replicates: int | None, seed: int, brief: bool, out: Path | None
) -> None:
    """Fails if a table that should be reproduced is not."""
    tables = {
        f"{paper.name}/{table}": (paper, table)
        for paper in PAPERS
        for table in paper.published()["table"].unique()
    }
    if unknown := [start for start in only if not any(n.startswith(start) for n in tables)]:
        raise click.UsageError(f"No table starts with {unknown[0]}: {', '.join(tables)}.")
    options, parts = {"seed": seed} | ({"replicates": replicates} if replicates else {}), []
    for name, (paper, table) in tables.items():
        if not name.startswith(only or ""):
            continue
        start = time.perf_counter()
        parts.append(paper.compare(table, **options))
        click.echo(f"{name}: {time.perf_counter() - start:.1f} s", err=True)
        if not brief:
            shown = parts[-1].drop(columns=["paper", "table"]).round({"z": 1})
            click.echo(f"{name}\n{shown.to_string(index=False, float_format='{:.4g}'.format)}\n")
    rows = pd.concat(parts, ignore_index=True)
    if out:
        rows.to_csv(out, index=False)
    blocks = summary(rows)
    click.echo("error: our Monte Carlo error. z: the difference over the error of both runs.")
    click.echo(f"within: figures with |z| up to {ERRORS}. excuse: a part that is known to differ.")
    click.echo(blocks.round(1).to_string(index=False))
    if not blocks["agrees"][blocks["excuse"] == ""].all():
        raise click.ClickException("A table that should be reproduced differs.")


if __name__ == "__main__":
    main()
