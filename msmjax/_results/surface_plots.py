"""Estimates over x and y, as heat maps or contours: a panel per group."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmjax._results.curve_plots import Chart, caption, parts
from msmjax._results.figures import panel_grid, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 36


def _edges(values: np.ndarray) -> np.ndarray:
    """A distribution function keeps its value up to the next point."""
    return np.append(values, values[-1] + np.median(np.diff(values)))


def plot_surfaces(
    frame: pd.DataFrame, title: str, chart: Chart, groups: Sequence[str], *, contour: bool
) -> "Figure":
    """All panels share one colour scale; a difference has one that is centred on 0.

    Unless the grid holds every step of the estimate, a heat map colours its points alone, and
    contours show the points between which they are interpolated.
    """
    from matplotlib.ticker import MaxNLocator

    if "x" in frame:
        frame = frame[np.isfinite(frame["x"]) & np.isfinite(frame["y"])]
    if "x" not in frame or min(frame["x"].nunique(), frame["y"].nunique()) < 2:
        raise ValueError("A map needs at least two finite values of x and of y. Plot curves.")
    by_group = parts(frame, groups)
    if len(by_group) > _MOST_PANELS:
        raise ValueError(
            f"A map would have {len(by_group):,} panels, and the limit is {_MOST_PANELS}. "
            "Plot curves, or estimate for fewer groups or covariate values."
        )
    low, high = min(frame["estimate"].min(), 0), max(frame["estimate"].max(), 1e-3)
    if chart.floor is None:
        low, high = -max(-low, high), max(-low, high)
    colours = "RdBu_r" if chart.floor is None else "viridis"
    figure, panels = panel_grid(len(by_group), title, share_y=True)
    whole = chart.whole_curves and chart.whole_overlays
    painted: Any = None
    for panel, (name, rows) in zip(panels, by_group, strict=True):
        table = rows.pivot(index="y", columns="x", values="estimate")
        x, y, values = table.columns.to_numpy(), table.index.to_numpy(), table.to_numpy()
        across, up = np.meshgrid(x, y)
        panel.grid(False)
        if contour:
            levels = MaxNLocator(10).tick_values(low, high)
            painted = panel.contourf(x, y, values, levels=levels, cmap=colours)
            if not whole:
                panel.scatter(across, up, s=1, c="black", lw=0, rasterized=True)
        elif not whole:
            side = np.clip(150 / max(len(x), len(y)), 2.5, 14)
            style: Any = {"vmin": low, "vmax": high, "cmap": colours, "lw": 0, "rasterized": True}
            painted = panel.scatter(across, up, side**2, values, marker="s", **style)
        else:
            painted = panel.pcolormesh(
                _edges(x), _edges(y), values, vmin=low, vmax=high, cmap=colours, rasterized=True
            )
        panel.set(title=plain(caption(name)), xlabel="first gap, x", ylabel="second gap, y")
    figure.colorbar(painted, ax=panels, label=plain(chart.y_label))
    return figure
