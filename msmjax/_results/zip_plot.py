"""The zip plot of a study's confidence intervals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msmjax._results.curve_plots import parts
from msmjax._results.figures import line_style, panel_grid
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
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Beyond this many, the intervals of a zip are drawn at evenly spaced ranks. A panel has far fewer
# rows of pixels.
_MOST_ZIP_LINES = 2000


def plot_zip(estimates: pd.DataFrame, title: str, keys: Sequence[str], level: float) -> "Figure":
    """Each confidence interval, ranked by how far its estimate is from the truth.

    `estimates` is the frame of `Study.estimates()`, with a column `truth`. The plot is that of
    Morris, White and Crowther (2019).
    """
    has_interval = np.isfinite(estimates["estimate"])
    has_interval &= estimates[["lower", "upper", "truth"]].notna().all(axis=1)
    if not has_interval.any():
        lacking = "a known truth" if estimates["truth"].isna().all() else "confidence intervals"
        raise ValueError(f"A zip plot needs {lacking}, and these estimates have none.")
    values = [*estimates.columns[estimates.columns.get_loc("estimate") :], "truth"]
    keys = panel_keys(estimates, keys, ["method", "replicate"], values)
    cells = [
        (labels, parts(rows, ["method"]))
        for labels, rows in parts(estimates.assign(drawn=has_interval), keys)
    ]
    check_panels(sum(len(methods) for _, methods in cells), estimates, [*keys, "method"])
    across = max(len(methods) for _, methods in cells)
    count = len(cells) * across
    # A multiple of the methods, so that each stays in its columns.
    columns = across * math.ceil((math.isqrt(count) if count > 12 else 1) / across)
    figure, panels = panel_grid(count, title, columns=columns if across > 1 else None)
    legend: dict[str, object] = {}
    for row, (labels, methods) in enumerate(cells):
        own = panels[row * across : (row + 1) * across]
        span = _zip_span(pd.concat([rows[rows["drawn"]] for _, rows in methods]))
        for panel, (method, rows) in zip(own, methods, strict=False):
            set_title(panel, method["method"], cell_caption(labels))
            panel.set(xlabel=f"{100 * level:g}% confidence interval", ylim=(0, 101), xlim=span)
            if rows["drawn"].any():
                legend |= _draw_zip(panel, rows[rows["drawn"]], span, level)
            else:
                say(panel, "No truth" if rows["truth"].isna().all() else "No intervals")
                panel.set_xticks([])
        own[0].set_ylabel("Centile of |z|")
        for unused in own[len(methods) :]:
            unused.remove()
    # Taller than other panels, since the intervals that miss are in the top few centiles.
    figure.set_figheight(3.8 * grid_shape(panels[0])[0] + 0.6)
    add_legend(figure, legend)
    return figure


def _zip_span(rows: pd.DataFrame) -> tuple[float, float]:
    """The range of the axis. A few wild intervals run off it, or they would squeeze the rest."""
    ends = rows[["lower", "upper", "estimate"]].to_numpy(float).ravel()
    ends = ends[np.isfinite(ends)]
    if not len(ends):
        return 0, 1
    low, high = np.quantile(ends, [0.05, 0.95])
    near = ends[(ends >= low - 2 * (high - low)) & (ends <= high + 2 * (high - low))]
    low, high = min(near.min(), rows["truth"].min()), max(near.max(), rows["truth"].max())
    margin = 0.04 * ((high - low) or abs(high) or 1)
    return low - margin, high + margin


@np.errstate(all="ignore")
def _draw_zip(
    panel: "Axes", rows: pd.DataFrame, span: tuple[float, float], level: float
) -> dict[str, object]:
    from matplotlib.lines import Line2D

    names = ["estimate", "std_error", "lower", "upper", "truth"]
    estimate, std_error, lower, upper, truth = rows.reindex(columns=names).to_numpy(float).T
    slack = 1e-12 * np.abs(truth)
    covers = (lower - slack <= truth) & (truth <= upper + slack)
    if not np.isfinite(std_error).any():
        # The arm of the interval that faces the truth stands in for the standard error.
        std_error = np.abs(np.where(estimate > truth, lower, upper) - estimate)
    order = np.argsort(np.where(estimate == truth, 0, np.abs(estimate - truth) / std_error))
    ranks = np.unique(np.linspace(0, len(order) - 1, _MOST_ZIP_LINES).round().astype(int))
    centile, drawn = 100 * (ranks + 1) / len(order), order[ranks]

    legend: dict[str, object] = {}
    kinds = {"Covers the truth": covers[drawn], "Misses it": ~covers[drawn]}
    for index, (label, chosen) in enumerate(kinds.items()):
        colour = line_style(index)["color"]
        ends = np.clip(lower[drawn[chosen]], *span), np.clip(upper[drawn[chosen]], *span)
        width = float(np.clip(150 / len(drawn), 0.3, 1.5))
        panel.hlines(centile[chosen], *ends, color=colour, lw=width, rasterized=len(drawn) > 200)
        legend[label] = Line2D([], [], color=colour, linewidth=3)

    coverage = 100 * covers.mean()
    margin = Z_95 * math.sqrt(coverage * (100 - coverage) / len(covers))
    legend["Truth"] = panel.axvline(truth[0], color="black", linewidth=1.2)
    legend["Nominal coverage"] = panel.axhline(100 * level, linestyle=":", **GUIDE)
    for end in (max(coverage - margin, 0), min(coverage + margin, 100)):
        legend["95% Monte Carlo interval"] = panel.axhline(end, linestyle="--", **GUIDE)
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
    text = f"Coverage {coverage:.1f}% of {len(covers):,}"
    panel.text(0.02, 0.03, text, transform=panel.transAxes, fontsize=8, bbox=box)
    return legend
