"""A study's curves along time, with a panel for each."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from msmjax._results.curve_plots import caption, parts
from msmjax._results.figures import line_style, panel_grid, plain, shared_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
_MOST_PANELS = 64


def _panels(
    frame: pd.DataFrame, title: str, axis: str, keys: Sequence[str], label: str
) -> tuple["Figure", list[tuple["Axes", pd.DataFrame]]]:
    curves = parts(frame, keys)
    if len(curves) > _MOST_PANELS:
        raise ValueError(f"{len(curves):,} curves are too many for one plot. Use to_frame().")
    per_row = len(curves) // len(parts(frame, keys[:1]))
    figure, panels = panel_grid(len(curves), title, columns=per_row if 1 < per_row <= 6 else None)
    figure.supylabel(label, fontsize="medium")
    for panel, (labels, _) in zip(panels, curves, strict=True):
        panel.set_title(plain(caption(labels)), fontsize="medium")
        panel.set_xlabel(plain(axis))
    return figure, [(panel, rows) for panel, (_, rows) in zip(panels, curves, strict=True)]


def _by_method(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    for index, (method, own) in enumerate(rows.groupby("method", sort=False)):
        yield str(method), own, line_style(index) | {"marker": "o" if len(own) < 4 else None}


def plot_study(
    frame: pd.DataFrame, title: str, axis: str, keys: Sequence[str], level: float
) -> "Figure":
    label = f"Mean and {100 * level:g}% oscillation limits"
    figure, panels = _panels(frame, title, axis, keys, label)
    entries = {}
    for panel, rows in panels:
        for method, own, style in _by_method(rows):
            (entries[method],) = panel.plot(own[axis], own["mean"], **style)
            thin: dict[str, Any] = style | {"linewidth": 0.7, "marker": style["marker"] and "_"}
            panel.plot(own[axis], own[["lower", "upper"]], **thin)
        if own["truth"].notna().any():
            cross = style["marker"] and "x"
            (entries["true value"],) = panel.plot(
                own[axis], own["truth"], color="black", linestyle=":", marker=cross
            )
    shared_legend(figure, entries)
    return figure


def plot_statistic(
    frame: pd.DataFrame, title: str, axis: str, keys: Sequence[str], statistic: str
) -> "Figure":
    has_error = f"{statistic}_se" in frame
    label = f"{statistic} ± 2 Monte Carlo errors" if has_error else statistic
    figure, panels = _panels(frame, title, axis, keys, label)
    entries = {}
    for panel, rows in panels:
        for method, own, style in _by_method(rows):
            values = own[statistic]
            (entries[method],) = panel.plot(own[axis], values, **style)
            if has_error:
                margin, shade = 2 * own[f"{statistic}_se"], {"color": style["color"], "alpha": 0.2}
                panel.fill_between(own[axis], values - margin, values + margin, lw=0, **shade)
    shared_legend(figure, entries)
    return figure
