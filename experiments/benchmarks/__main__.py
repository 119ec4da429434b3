"""Runs the benchmarks, on a GPU if JAX has one, and prints their tables."""

import os
import pkgutil
import re
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from statistics import median

import click

from experiments.benchmarks import tables
from experiments.benchmarks.harness import ROOT, Case, measure, r_version, time_peer

PAGE, DETAILS = ROOT / "docs" / "performance.md", Path(__file__).with_name("README.md")
# The sections of the manual's page, in its order. All others are details.
_ON_THE_PAGE = (
    "First calls beside R",
    "Job A as a whole process",
    "A report",
    "Against the peers",
    "Studies of models and tests",
)
# A prefix that is not one of these, or a section's, would leave a table with some of its rows.
_WHOLE_TABLES = {"everyday", "analyses"}
_BEGIN, _END = "<!-- measured -->\n", "<!-- end of measured -->"
_MEASURED = re.compile(f"{_BEGIN}(.*){_END}", re.DOTALL)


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


def _parts(sections: dict[str, str], titles: Iterable[str]) -> list[str]:
    return [f"### {title}\n\n{sections[title]}" for title in titles if sections.get(title)]


def write_pages(machine: str, sections: dict[str, str], *, whole: bool) -> None:
    """Replace all the tables, or those of these sections."""
    others = [title for title in sections if title not in _ON_THE_PAGE]
    for page, titles in ((PAGE, _ON_THE_PAGE), (DETAILS, others)):
        before, old, after = _MEASURED.split(page.read_text(encoding="utf-8"))
        parts = _parts(sections, titles)
        new = "\n\n".join([machine, *parts]) + "\n" if whole else _with_sections(old, parts)
        page.write_text(before + _BEGIN + new + _END + after, encoding="utf-8")


@click.command()
@click.option("--only", multiple=True, help="Run the cases whose names start with this.")
@click.option("--write", is_flag=True, help="Replace the tables in the docs.")
def main(only: tuple[str, ...], write: bool) -> None:
    """Time each case in a fresh process, and its R peer straight after it."""
    names = [found.name for found in pkgutil.iter_modules([str(Path(__file__).parent)])]
    modules = [import_module(f"{__package__}.{name}") for name in names if name != "__main__"]
    own = {name: x for module in modules for name, x in getattr(module, "SECTIONS", {}).items()}
    whole_tables = _WHOLE_TABLES | {name.rstrip("/") for name in own if name.endswith("/")}
    if write and {prefix.rstrip("/") for prefix in only} - whole_tables:
        names = sorted(whole_tables)
        raise click.UsageError(f"--write needs whole tables: --only can be {', '.join(names)}.")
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
    sections |= {title: run() for name, (title, run) in own.items() if name.startswith(only or "")}
    machine = tables.machine(rows)
    click.echo("\n\n".join([machine, *_parts(sections, sections)]))
    if write:
        write_pages(machine, sections, whole=not only)


if __name__ == "__main__":
    main()
