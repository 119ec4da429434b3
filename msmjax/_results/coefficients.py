"""The coefficients of a regression: their table, and their forest plot."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msmjax._hypotheses.regression_tests import wald_test
from msmjax._inference.intervals import with_intervals
from msmjax._inference.options import Options
from msmjax._models.reporting import Vector
from msmjax._results.curve_plots import caption, parts
from msmjax._results.figures import line_style, panel_grid, plain
from msmjax._results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
# Limits beyond this ratio, or its inverse, run off the axis.
_WIDEST = 1e6


def coefficient_frame(
    labels: Sequence[tuple[Hashable, Hashable, str]], coef: Vector, std_error: Vector, level: float
) -> pd.DataFrame:
    """`labels` are the two states and the term of each row."""
    with np.errstate(all="ignore"):
        ends = with_intervals(coef, std_error, "real", Options(ci="linear", level=level))
        ratios = {"hazard_ratio": coef, "lower": ends["lower"], "upper": ends["upper"]}
        columns = {"coef": coef, "std_error": std_error} | {k: np.exp(x) for k, x in ratios.items()}
        columns["p_value"] = np.array(
            [wald_test(*both)["p_value"] for both in zip(coef, std_error, strict=True)], float
        )
    headings = enumerate(("from_state", "to_state", "term"))
    names = {name: pd.Series([row[k] for row in labels]) for k, name in headings}
    return pd.DataFrame(names | columns, copy=False)


class Coefficients(Result):
    """A row per transition and term.

    Attributes:
        log_likelihood: at the estimates; for Cox models the partial one, summed over transitions.
    """

    def __init__(
        self, title: str, frame: pd.DataFrame, notes: Sequence[str], log_likelihood: float
    ) -> None:
        super().__init__(title, frame, notes)
        self.log_likelihood = log_likelihood

    def _effects(self) -> pd.DataFrame:
        """The rows that are hazard ratios."""
        return self._frame

    def plot(self) -> "Figure":
        """A forest plot of the hazard ratios, with a panel per transition."""
        frame = self._effects()
        if not len(frame):
            raise ValueError("The model has no covariates, so there is no hazard ratio to plot.")
        terms = list(dict.fromkeys(frame["term"]))
        by_transition = parts(frame, ["from_state", "to_state"])
        figure, panels = panel_grid(len(by_transition), self.title, share_y=True)
        n_rows = panels[0].get_gridspec().nrows  # type: ignore[union-attr]
        figure.set_figheight(min(1 + n_rows * (1.2 + 0.28 * len(terms)), 100))
        for panel, (name, rows) in zip(panels, by_transition, strict=True):
            _draw(panel, rows, np.array([terms.index(term) for term in rows["term"]]))
            panel.set(title=plain(caption(name)), xlabel="hazard ratio")
        panels[0].set_yticks(range(len(terms)), [plain(term) for term in terms])
        panels[0].set_ylim(len(terms) - 0.5, -0.5)
        return figure


def _draw(panel: "Axes", rows: pd.DataFrame, heights: np.ndarray) -> None:
    from matplotlib import ticker

    colour, known = line_style(0)["color"], rows["std_error"].notna().to_numpy()
    values = rows[["lower", "hazard_ratio", "upper"]].to_numpy(float)[known]
    lower, ratio, upper = np.clip(values, 0.1 / _WIDEST, 10 * _WIDEST).T
    panel.axvline(1, color="black", linewidth=0.8)
    panel.hlines(heights[known], lower, upper, color=colour)
    panel.plot(ratio, heights[known], "s", color=colour, markersize=5)
    for height, coef in zip(heights[~known], rows["coef"][~known], strict=True):
        text = "infinite coefficient" if np.isinf(coef) else "no estimate"
        panel.text(0.02, height, text, transform=panel.get_yaxis_transform(), va="center", size=8)
    left = max(lower.min(initial=0.9) / 1.1, 1 / _WIDEST)
    right = min(upper.max(initial=1.1) * 1.1, _WIDEST)
    panel.set(xscale="log", xlim=(left, right))
    if right / left < 4:
        panel.xaxis.set_major_locator(ticker.MaxNLocator(5))
    elif right / left < 200:
        panel.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    panel.xaxis.set_minor_locator(ticker.NullLocator())
