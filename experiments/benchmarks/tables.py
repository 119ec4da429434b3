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
    peer, floor = row.peer_seconds, row.figures.get("floor")
    return [
        *_own(row),
        f"{row.peer} {duration(peer)}" if peer else "not installed",
        f"**{times(peer / row.seconds)}**" if peer else "",
        f"{duration(floor)} ({times(row.seconds / floor)})" if floor else "",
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
    return [*_against_peer(row)[:-1], f"**{times(peer / row.figures['first'])}**" if peer else ""]


def as_sections(rows: Sequence[Row]) -> dict[str, str]:
    by_name = {row.case.name: row for row in rows}
    own = ["case", "work", "first call", "compiled", "peak memory"]
    ratios = [
        row.peer_seconds / row.seconds
        for row in rows
        if row.peer == "TPmsm" and row.peer_seconds and _HEADLINE.fullmatch(row.case.name)
    ]
    peers = markdown(
        [*own, "peer", "speed-up", "floor (our distance)"],
        [_against_peer(row) for row in rows if row.case.table == "peers"],
    )
    if ratios:
        peers += (
            f"\n\nOver these {len(ratios)} cases of jobs A, B and C, the geometric mean against "
            f"TPmsm is **{times(geometric_mean(ratios))}** and the least is {times(min(ratios))}."
        )
    growth = [
        [*_own(row), f"{times(row.seconds / base.seconds)} {base.case.name}"]
        for row in rows
        if row.case.table == "growth" and (base := by_name.get(row.case.baseline or ""))
    ]
    return {
        "First calls beside R": _first_calls([r for r in rows if r.case.table == "everyday"]),
        "Against the peers": peers,
        "Studies of models and tests": markdown(
            [*own, "peer", "speed-up", "with compiling"],
            [_with_compiling(row) for row in rows if row.case.table == "analyses"],
        ),
        "Time and memory": markdown(own, [_own(row) for row in rows if row.case.table == "scale"]),
        "Growth": markdown([*own, "time"], growth),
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
