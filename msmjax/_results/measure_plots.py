"""Plots of a study's measures: lollipop, nested-loop, and one measure along one factor.

`table` is a frame of measures, and `keys` are the columns whose values make the panels. A method
may lack a label, which is then missing in its rows. Monte Carlo intervals are always 95% ones;
`level` is that of the study's confidence intervals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmjax._base.checks import check_choice
from msmjax._base.errors import listed
from msmjax._results.curve_plots import parts
from msmjax._results.figures import line_style, panel_grid, plain
from msmjax._results.measures import COLUMNS, MEASURES
from msmjax._results.study_panels import (
    GUIDE,
    Z_95,
    add_legend,
    cell_caption,
    check_panels,
    grid_shape,
    panel_keys,
    say,
    set_title,
    varying,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LOLLIPOPS = 150
_SHARES = ("coverage", "bias_eliminated_coverage", "power", "failed")
# The measure and its Monte Carlo interval, added to the rows under names that no factor has.
_VALUE, _LOW, _HIGH = " value", " low", " high"
_MARKERS = "osD^vP*X<>"
_NEEDS = {
    "bias": "a known truth",
    "mse": "a known truth",
    "model_se": "standard errors",
    "relative_error": "standard errors",
    "coverage": "confidence intervals and a known truth",
    "bias_eliminated_coverage": "confidence intervals that were kept",
    "width": "confidence intervals",
    "power": "p-values",
    "relative_precision": "methods that estimate the same thing",
}


@dataclass
class _Panels:
    """What the plots of one measure share."""

    figure: "Figure"
    drawn: list[tuple["Axes", pd.DataFrame]]
    methods: list[object]
    label: str
    target: float | None
    legend: dict[str, object]

    def style(self, method: object, **changes: object) -> dict[str, Any]:
        index = self.methods.index(method)
        marker = _MARKERS[index % len(_MARKERS)]
        return {**line_style(index), "marker": marker, "markersize": 4.5, **changes}

    def finish(self, *, upright: bool) -> "Figure":
        """Adds the target and the legend. `upright` says that the measure is on the y-axis."""
        legend = {str(x): self.legend[str(x)] for x in self.methods if str(x) in self.legend}
        for panel, _ in self.drawn:
            (panel.set_ylabel if upright else panel.set_xlabel)(wrapped(self.label, 30))
        add_legend(self.figure, legend)
        return self.figure

    def draw_target(self, panel: "Axes", *, upright: bool) -> None:
        if self.target is not None:
            (panel.axhline if upright else panel.axvline)(self.target, linestyle="--", **GUIDE)


def _panels(
    table: pd.DataFrame,
    title: str,
    measure: str,
    keys: Sequence[str],
    within: Sequence[str],
    level: float,
    width: float = 3.7,
) -> _Panels:
    """The empty panels, each `width` inches wide, with the rows that belong in them."""
    check_choice("measure", measure, list(MEASURES))
    value = table[measure].where(np.isfinite(table[measure]))
    if value.isna().all():
        needs = _NEEDS.get(measure, "fits that did not fail")
        others = [name for name in MEASURES if name in table and table[name].notna().any()]
        raise ValueError(
            f"There is no {measure} to plot: it needs {needs}. The table has {listed(others, 20)}."
        )
    keys = panel_keys(table, keys, ["method", *within], COLUMNS)
    margin = Z_95 * table[f"{measure}_mcse"]
    bounds = (0, 1) if measure in _SHARES else (None, None)
    low, high = (value - margin).clip(*bounds), (value + margin).clip(*bounds)
    by_panel = parts(table.assign(**{_VALUE: value, _LOW: low, _HIGH: high}), keys)
    check_panels(len(by_panel), table, keys)

    methods = list(table["method"].unique())
    known = table[value.notna()]
    fixed = {name: known[name].iloc[0] for name in within if not varying(table, [name])}
    # A single method has no legend.
    alone = {} if varying(known, ["method"]) else {"method": known["method"].iloc[0]}
    said = cell_caption(alone | fixed)
    heading = f"{title} ({said})" if said else title
    figure, panels = panel_grid(len(by_panel), f"{heading}, with 95% Monte Carlo intervals")
    figure.set_figwidth(max(width * grid_shape(panels[0])[1], 6.4))
    drawn = []
    for panel, (labels, rows) in zip(panels, by_panel, strict=True):
        set_title(panel, cell_caption(labels))
        if rows[_VALUE].notna().any():
            drawn.append((panel, rows))
        else:
            say(panel, "Not known")
            panel.set(xticks=[], yticks=[])
    targets = dict.fromkeys(("bias", "relative_error", "relative_precision"), 0.0)
    targets |= dict.fromkeys(("coverage", "bias_eliminated_coverage"), level)
    # The size of the test is of interest only if some power is near it.
    targets |= {"power": 1 - level} if value.min() < 0.5 else {}
    return _Panels(figure, drawn, methods, MEASURES[measure], targets.get(measure), {})


def _levels(column: pd.Series) -> list[object]:
    """Numbers in order of size, and anything else in order of appearance."""
    ordered = column.sort_values() if column.dtype.kind in "iuf" else column
    return list(ordered.unique())


def _positions(column: pd.Series, levels: list[object]) -> np.ndarray:
    return pd.Index(levels, dtype=column.dtype).get_indexer(column)


def _design(rows: pd.DataFrame, factors: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The combinations of the factors, the first changing slowest, and each row's place there."""
    codes = [_positions(rows[name], _levels(rows[name])) for name in factors]
    stacked = np.column_stack([np.zeros(len(rows), int), *codes])
    _, first, place = np.unique(stacked, axis=0, return_index=True, return_inverse=True)
    return rows[list(factors)].iloc[first], place.ravel()


def plot_lollipop(
    table: pd.DataFrame,
    title: str,
    measure: str,
    keys: Sequence[str],
    factors: Sequence[str],
    level: float,
) -> "Figure":
    """A stem from the target to each method's value, for each combination of the factors."""
    shown = varying(table, [name for name in factors if name in table])
    most = len(_design(table, shown)[0]) * table["method"].nunique()
    if most > _MOST_LOLLIPOPS:
        raise ValueError(
            f"A panel would have {most:,} lollipops, and {_MOST_LOLLIPOPS} is the most. Choose "
            f"fewer values of {listed([*shown, 'method'], 10)}, or draw a nested-loop plot."
        )
    plot = _panels(table, title, measure, keys, factors, level, width=5)
    tallest = 0.0
    for panel, rows in plot.drawn:
        methods = parts(rows, ["method"])
        if shown:
            design, place = _design(rows, shown)
            ticks = [wrapped(cell_caption(labels), 26) for labels in design.to_dict("records")]
        else:
            place = pd.factorize(rows["method"])[0]
            ticks = [wrapped(labels["method"], 26) for labels, _ in methods]
        side_by_side = len(methods) if shown else 1
        for index, (labels, _) in enumerate(methods):
            chosen = (rows["method"] == labels["method"]).to_numpy()
            own, style = rows[chosen], plot.style(labels["method"], linestyle="none")
            y = place[chosen] + (index - (len(methods) - 1) / 2) / (len(methods) + 1) * bool(shown)
            panel.hlines(y, plot.target or 0, own[_VALUE], color=style["color"], linewidth=0.8)
            panel.hlines(y, own[_LOW], own[_HIGH], color=style["color"], linewidth=5, alpha=0.3)
            (points,) = panel.plot(own[_VALUE], y, **style)
            plot.legend |= {str(labels["method"]): points} if shown else {}
        panel.set_yticks(range(len(ticks)), ticks, fontsize=9)
        panel.set_ylim(len(ticks) - 0.5, -0.5)
        panel.grid(False, axis="y")
        for between in range(1, len(ticks)):
            panel.axhline(between - 0.5, color="0.88", linewidth=0.6)
        plot.draw_target(panel, upright=False)
        lines = max(tick.count("\n") + 1 for tick in ticks)
        tallest = max(tallest, len(ticks) * (0.08 + max(0.11 * side_by_side, 0.16 * lines)))
    plot.figure.set_figheight(max((tallest + 1.1) * grid_shape(plot.drawn[0][0])[0] + 1, 3.5))
    return plot.finish(upright=False)


def plot_nested_loop(
    table: pd.DataFrame,
    title: str,
    measure: str,
    keys: Sequence[str],
    factors: Sequence[str],
    level: float,
) -> "Figure":
    """Every combination of the factors in turn, with their levels drawn as steps below.

    The plot is that of Rücker and Schwarzer (2014). The first factor changes slowest.
    """
    plot = _panels(table, title, measure, keys, factors, level, width=6)
    shown = varying(table, factors)
    legends = {
        name: wrapped(f"{name}: {listed([_text(x) for x in _levels(table[name])], 12)}", 75)
        for name in shown
    }
    # In inches: each factor has its steps, and its levels written above them.
    heights = {name: 0.3 + 0.14 * (text.count("\n") + 1) for name, text in legends.items()}
    below = sum(heights.values())
    plot.figure.set_figheight((3.2 + below) * grid_shape(plot.drawn[0][0])[0] + 1)
    for panel, rows in plot.drawn:
        design, place = _design(rows, shown)
        edges = np.arange(len(design) + 1)
        for labels, _ in parts(rows, ["method"]):
            chosen = (rows["method"] == labels["method"]).to_numpy()
            steps = np.full((3, len(design)), np.nan)
            steps[:, place[chosen]] = rows.loc[chosen, [_VALUE, _LOW, _HIGH]].to_numpy(float).T
            # Each step has both its ends, so that one beside a gap is drawn whole.
            x, (value, low, high) = np.repeat(edges, 2)[1:-1], np.repeat(steps, 2, axis=1)
            style = plot.style(labels["method"], marker="", linewidth=1.4)
            panel.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
            (plot.legend[str(labels["method"])],) = panel.plot(x, value, **style)
        plot.draw_target(panel, upright=True)
        panel.set(xlim=(0, len(design)), xticks=[], xlabel="Settings in turn" if shown else "")

        bottom, top = panel.get_ylim()
        inch = (top - bottom) / 2.5
        panel.set_yticks([tick for tick in panel.get_yticks() if bottom <= tick <= top])
        for name in shown:
            levels = _levels(table[name])
            bottom -= heights[name] * inch
            rise = 0.2 * _positions(design[name], levels) / (len(levels) - 1)
            panel.stairs(bottom + (0.04 + rise) * inch, edges, baseline=None, color="0.35")
            corner = 0.01 * len(design), bottom + 0.27 * inch
            panel.text(
                *corner, legends[name], fontsize=8, va="bottom", color="0.25", in_layout=False
            )
        panel.set_ylim(bottom, top)
    return plot.finish(upright=True)


def _text(value: object) -> str:
    return "none" if pd.isna(value) else f"{value:.10g}" if isinstance(value, float) else str(value)


def plot_trend(
    table: pd.DataFrame, title: str, measure: str, keys: Sequence[str], along: str, level: float
) -> "Figure":
    """A measure against one column. The points are joined only if that column holds numbers."""
    from matplotlib.transforms import offset_copy

    plot = _panels(table, title, measure, keys, [along], level)
    for panel, rows in plot.drawn:
        column = rows[along].dropna().infer_objects()
        levels, is_number = _levels(column), column.dtype.kind in "iuf"
        methods = parts(rows, ["method"])
        for index, (labels, own) in enumerate(methods):
            style, name = plot.style(labels["method"]), str(labels["method"])
            # A method without this label has one value for the whole axis.
            for value, low, high in own.loc[own[along].isna(), [_VALUE, _LOW, _HIGH]].to_numpy():
                flat = panel.axhline(value, **plot.style(labels["method"], marker=""))
                panel.axhspan(low, high, color=style["color"], alpha=0.12, linewidth=0)
                plot.legend.setdefault(name, flat)
            own = own[own[along].notna()]
            if own.empty:
                continue
            place = _positions(own[along].astype(column.dtype), levels)
            own, place = own.iloc[np.argsort(place)], np.sort(place)
            x = own[along].to_numpy(float) if is_number else place
            if is_number and len(levels) > 20:
                panel.fill_between(x, own[_LOW], own[_HIGH], color=style["color"], alpha=0.15, lw=0)
                style["markersize"] = 1.5
                (plot.legend[name],) = panel.plot(x, own[_VALUE], **style)
                continue
            bars = panel.vlines(x, own[_LOW], own[_HIGH], color=style["color"], alpha=0.6)
            style |= {"linewidth": 1} if is_number else {"linestyle": "none"}
            (points,) = panel.plot(x, own[_VALUE], **style)
            plot.legend[name] = points
            # Side by side, or one method's interval would hide another's.
            shift = (index - (len(methods) - 1) / 2) * min(0.06, 0.3 / len(methods))
            for artist in (bars, points):
                artist.set_transform(offset_copy(panel.transData, plot.figure, shift, 0))
        plot.draw_target(panel, upright=True)
        if levels:
            _set_axis(panel, along, levels, is_number)
        else:
            panel.set_xticks([])
    if any(tick.get_rotation() for panel, _ in plot.drawn for tick in panel.get_xticklabels()):
        plot.figure.set_figheight(plot.figure.get_figheight() + grid_shape(plot.drawn[0][0])[0])
    return plot.finish(upright=True)


def _set_axis(panel: "Axes", along: str, levels: list[Any], is_number: bool) -> None:
    panel.set_xlabel("Sample size, n" if along == "n" else plain(along))
    texts = [_text(value) for value in levels]
    if not is_number:
        is_crowded = len(texts) * (max(map(len, texts)) + 2) > 36
        slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        lines = [wrapped(text, 24) for text in texts]
        panel.set_xticks(range(len(texts)), lines, fontsize=9, **(slant if is_crowded else {}))
        panel.set_xlim(-0.5, len(texts) - 0.5)
        return
    # Sample sizes mostly grow by factors.
    is_log = along == "n" and levels[0] > 0 and levels[-1] >= 4 * levels[0]
    if is_log:
        panel.set_xscale("log")
        panel.minorticks_off()
    if len(levels) <= 6 or is_log:
        every = math.ceil(len(levels) / 6)
        panel.set_xticks(levels[::every], texts[::every])
    panel.margins(x=0.1)
