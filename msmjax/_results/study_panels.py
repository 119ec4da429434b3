"""What the zip plot and the plots of measures share: their panels, captions and legend."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from msmjax._base.checks import check_choice
from msmjax._base.errors import listed
from msmjax._results.curve_plots import caption
from msmjax._results.figures import plain, shared_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 36
Z_95 = 1.959963984540054
GUIDE: dict[str, Any] = {"color": "0.25", "linewidth": 0.9}


def cell_caption(labels: Mapping[str, object]) -> str:
    known = {name: value for name, value in labels.items() if not pd.isna(value)}
    if "to_state" in known and "from_state" not in known:
        known["state"] = known.pop("to_state")
    return caption(known)


def wrapped(text: object, width: int) -> str:
    # A label stays on one line with its value where it can.
    joined = plain(text).replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    return textwrap.fill(joined, width, break_on_hyphens=False).replace("\N{NO-BREAK SPACE}", " ")


def varying(frame: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    return [name for name in columns if frame[name].nunique(dropna=False) > 1]


def panel_keys(
    frame: pd.DataFrame, keys: Sequence[str], within: Sequence[str], values: Sequence[str]
) -> list[str]:
    """`keys`, and any other labels without which two rows would be drawn as one."""
    for name in (*keys, *within):
        check_choice("column", name, [x for x in frame if x not in values or x == "truth"])
    chosen = [key for key in keys if key not in within]
    for name in varying(frame, [x for x in frame if x not in (*chosen, *within, *values)]):
        if frame.duplicated([*chosen, *within]).any():
            chosen.append(name)
    if frame.duplicated([*chosen, *within]).any():
        raise ValueError(f"Several rows have the same {listed([*chosen, *within], 10)}.")
    return chosen


def check_panels(count: int, frame: pd.DataFrame, keys: Sequence[str]) -> None:
    if count > MOST_PANELS:
        raise ValueError(
            f"The plot would have {count:,} panels, and {MOST_PANELS} is the most. "
            f"Choose fewer values of {listed(varying(frame, keys), 10)}."
        )


def set_title(panel: "Axes", *lines: object, width: int = 40) -> None:
    panel.set_title("\n".join(wrapped(line, width) for line in lines if line != ""), fontsize=10)


def say(panel: "Axes", text: str) -> None:
    panel.text(0.5, 0.5, text, transform=panel.transAxes, ha="center", color="0.4")


def grid_shape(panel: "Axes") -> tuple[int, int]:
    grid = panel.get_gridspec()
    assert grid is not None
    return grid.get_geometry()


def add_legend(figure: "Figure", entries: dict[str, object]) -> None:
    """The figure grows by the legend's height, so that long names do not squeeze the panels."""
    shared_legend(figure, entries)
    for legend in figure.legends:
        figure.set_figheight(
            figure.get_figheight() + legend.get_window_extent().height / figure.dpi
        )
