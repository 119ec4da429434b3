"""Measurements as Markdown tables, with the hardware and versions."""

import os
import platform
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean

from experiments.benchmarks.harness import Case, r_version

_HEADLINE = re.compile(r"[ABC]/(aj|paj|kmw|kmpw)")
_ONE_CORE = "-one-core"
_OWN = ["case", "work", "first call", "compiled", "peak memory"]


@dataclass
class Row:
    case: Case
    figures: dict[str, float]
    peer: str | None = None
    peer_seconds: float | None = None

    @property
    def seconds(self) -> float:
        return self.figures.get("compiled", self.figures["first"])


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.1f}×" if ratio >= 3 else f"{ratio:.2f}×"


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""


def _own(row: Row) -> list[str]:
    figures = row.figures
    ours = [duration(figures["first"]), duration(figures.get("compiled"))]
    return [row.case.name, row.case.description, *ours, f"{figures['peak_mb']:,.0f} MB"]


def _against_peer(row: Row) -> list[str]:
    peer = row.peer_seconds
    return [
        *_own(row),
        f"{row.peer} {duration(peer)}" if peer else "not installed",
        f"**{times(peer / row.seconds)}**" if peer else "",
    ]


def _first_calls(rows: Sequence[Row]) -> str:
    lines = [
        [
            row.case.description,
            f"`{row.case.peers[0].package}::{row.case.peers[0].function}`",
            duration(row.peer_seconds) or "not installed",
            duration(row.seconds),
            times(row.peer_seconds / row.seconds) if row.peer_seconds else "",
            duration(row.figures["imports"]),
        ]
        for row in rows
    ]
    table = markdown(["work", "R function", "R", "ours", "speed-up", "our imports"], lines)
    pairs = [(row.seconds, row.peer_seconds) for row in rows if row.peer_seconds]
    if not pairs:
        return table
    mean, lag = geometric_mean(b / a for a, b in pairs), max(a - b for a, b in pairs)
    worst = f"we are slower by at most {1000 * lag:,.0f} ms" if lag > 0 else "we are never slower"
    return (
        f"{table}\n\nOver these {len(pairs)} calls, the geometric mean of the speed-ups is "
        f"**{times(mean)}**, and {worst}."
    )


def _with_compiling(row: Row) -> list[str]:
    peer = row.peer_seconds
    return [*_against_peer(row), f"**{times(peer / row.figures['first'])}**" if peer else ""]


def _against_the_peers(rows: Sequence[Row], by_name: dict[str, Row]) -> str:
    def second_core(row: Row) -> str:
        alone = by_name.get(row.case.name + _ONE_CORE)
        return times(alone.seconds / row.seconds) if alone else ""

    def floor(row: Row) -> str:
        seconds = row.figures.get("floor")
        return times(row.seconds / seconds) if seconds else ""

    lines = [[*_against_peer(row), second_core(row), floor(row)] for row in rows]
    table = markdown([*_OWN, "peer", "speed-up", "all cores to one", "above the floor"], lines)
    ratios = [
        row.peer_seconds / row.seconds
        for row in rows
        if row.peer == "TPmsm" and row.peer_seconds and _HEADLINE.fullmatch(row.case.name)
    ]
    if not ratios:
        return table
    return (
        f"{table}\n\nOver these {len(ratios)} cases of jobs A, B and C, the geometric mean against "
        f"TPmsm is **{times(geometric_mean(ratios))}** and the least is {times(min(ratios))}."
    )


def as_sections(rows: Sequence[Row]) -> dict[str, str]:
    by_name = {row.case.name: row for row in rows}

    def of(table: str) -> list[Row]:
        return [row for row in rows if row.case.table == table]

    growth = [
        [*_own(row), f"{times(row.seconds / base.seconds)} {base.case.name}"]
        for row in of("growth")
        if (base := by_name.get(row.case.baseline or "")) and not row.case.name.endswith(_ONE_CORE)
    ]
    forked = [row for row in of("peers") if row.case.name.endswith("-forked")]
    return {
        "First calls beside R": _first_calls(of("everyday")),
        "Against the peers": _against_the_peers(
            [x for x in of("peers") if x not in forked], by_name
        ),
        "Studies of models and tests": markdown(
            [*_OWN, "peer", "speed-up", "with compiling"],
            list(map(_with_compiling, of("analyses"))),
        ),
        "With R in a process per core": markdown(
            [*_OWN, "peer", "speed-up"], list(map(_against_peer, forked))
        ),
        "Time and memory": markdown(_OWN, list(map(_own, of("scale")))),
        "Growth": markdown([*_OWN, "time"], growth),
    }


def machine(rows: Sequence[Row]) -> str:
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.devices()[0]
    accelerator = "no GPU" if device.platform == "cpu" else device.device_kind
    ours = [f"{name} {version(name)}" for name in ("jax", "numpy", "pandas")]
    packages = ["base", *sorted({row.peer for row in rows if row.peer})]
    theirs = [f"{p.replace('base', 'R')} {r_version(p)}" for p in packages if r_version(p)]
    settings = [f"XLA_FLAGS `{flags}`"] if (flags := os.environ.get("XLA_FLAGS")) else []
    return (
        f"Measured on {cores} cores of {model[1] if model else platform.processor()}, "
        f"{accelerator}, {platform.system()}, Python {platform.python_version()}, "
        f"{', '.join(ours + theirs + settings)}."
    )
