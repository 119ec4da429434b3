"""Runs the benchmarks, on a GPU if JAX has one, and prints their tables."""

import os
import pkgutil
import re
from importlib import import_module
from pathlib import Path
from statistics import median

import click

from experiments.benchmarks import tables
from experiments.benchmarks.harness import ROOT, Case, measure, r_version, time_peer

PAGE = ROOT / "docs" / "performance.md"
_MEASURED = re.compile(r"(<!-- measured -->\n)(.*)(<!-- end of measured -->)", re.DOTALL)


def _row(module: str, case: Case) -> tables.Row:
    row = tables.Row(case, measure(module, case))
    if peer := next((peer for peer in case.peers if r_version(peer.package)), None):
        row.peer, row.peer_seconds = peer.package, time_peer(peer)
    click.echo(f"{case.name}: {tables.duration(row.seconds)}", err=True)
    return row


def _medians(rounds: list[tables.Row]) -> tables.Row:
    first = rounds[0]
    figures = {name: median(row.figures[name] for row in rounds) for name in first.figures}
    peer = [row.peer_seconds for row in rounds if row.peer_seconds]
    return tables.Row(first.case, figures, first.peer, median(peer) if peer else None)


def _rows(cases: list[tuple[str, Case]]) -> list[tables.Row]:
    found: dict[str, list[tables.Row]] = {case.name: [] for _, case in cases}
    for number in range(max((case.rounds for _, case in cases), default=0)):
        for module, case in cases:
            if number < case.rounds:
                found[case.name].append(_row(module, case))
    return [_medians(rounds) for rounds in found.values()]


def _with_sections(report: str, parts: list[str]) -> str:
    """Each part takes the place of the section with its heading, or else comes first."""
    machine, *old = re.split(r"\n\n(?=### )", report.strip())
    new = {part.partition("\n")[0]: part for part in parts}
    kept = [new.pop(part.partition("\n")[0], part) for part in old]
    return "\n\n".join([machine, *new.values(), *kept]) + "\n"


@click.command()
@click.option("--only", multiple=True, help="Run the cases whose names start with this.")
@click.option("--write", is_flag=True, help="Replace the tables in docs/performance.md.")
def main(only: tuple[str, ...], write: bool) -> None:
    """Time each case in a fresh process, and its R peer straight after it."""
    if write and {prefix.rstrip("/") for prefix in only} - {"everyday", "analyses"}:
        # Other prefixes would leave a table with some of its rows.
        raise click.UsageError("--write needs whole tables: --only can be everyday or analyses.")
    names = [found.name for found in pkgutil.iter_modules([str(Path(__file__).parent)])]
    modules = [import_module(f"{__package__}.{name}") for name in names if name != "__main__"]
    cases = sorted(
        ((module.__name__, case) for module in modules for case in getattr(module, "CASES", ())),
        key=lambda pair: pair[1].name.split("/")[0],
    )
    chosen = [
        (module, case)
        for module, case in cases
        if case.name.startswith(only or "")
        and (case.cores is None or hasattr(os, "sched_setaffinity"))
        and (case.needs is None or r_version(case.needs))
    ]
    rows = _rows(chosen)
    sections = tables.as_sections(rows)
    for module in modules:
        for name, (title, section) in getattr(module, "SECTIONS", {}).items():
            if name.startswith(only or ""):
                sections[title] = section()
    parts = [f"### {title}\n\n{text}" for title, text in sections.items() if text]
    report = "\n\n".join([tables.machine(rows), *parts]) + "\n"
    click.echo(report)
    if write:
        page = _MEASURED.sub(
            lambda m: m[1] + (_with_sections(m[2], parts) if only else report) + m[3],
            PAGE.read_text(encoding="utf-8"),
        )
        PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
