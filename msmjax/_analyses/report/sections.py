"""The sections of a report, each a list of HTML parts."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmjax._analyses.checks import check_markov, check_presmoothing
from msmjax._analyses.cohort import Times
from msmjax._analyses.derived.occupation import state_occupation
from msmjax._analyses.groups import split
from msmjax._analyses.transitions import TransitionCurves, transition_probabilities
from msmjax._errors import DataError, DataWarning
from msmjax._estimators.names import as_estimator, suitable_methods
from msmjax._results.checks import Check
from msmjax._results.curve_plots import plot_curves
from msmjax._results.report import bullets, folded, picture, table, tagged
from msmjax._results.result import Result
from msmjax._results.state_diagram import state_diagram
from msmjax._tables.histories import Histories

_ASSUMPTIONS = {
    "aj": "Aalen-Johansen, which assumes the Markov property",
    "paj": "presmoothed aj: less variable if its model of censoring fits",
    "kmw": "Kaplan-Meier weights: no Markov assumption, but needs long follow-up",
    "kmpw": "presmoothed kmw",
    "lm": "landmark Kaplan-Meier curves: no Markov assumption",
    "plm": "presmoothed lm",
    "lmaj": "Aalen-Johansen among those in each state at s: no Markov assumption",
    "plmaj": "presmoothed lmaj",
    "cs": "for prevalent cohorts, with the history before recruitment: no Markov assumption",
    "cs-pl": "the same from complete histories only; biased if follow-up is short",
    "lin": "inverse probability of censoring: no Markov assumption, and not monotone",
}
# More steps than this cannot be told apart in a plot.
_MOST_STEPS = 2000
_CHECK_REPLICATES = 500


@dataclass(frozen=True)
class Request:
    data: Histories
    method: str
    s: float
    times: Times
    by: Sequence[str] | None
    # level, seed and n_boot, as far as they were given.
    limits: dict[str, Any]

    def axis(self, start: float) -> Times | None:
        """The times of a plot; None for every jump."""
        grid = np.asarray(self.data.sample.grid)
        return None if len(grid) <= _MOST_STEPS else np.linspace(start, grid[-1], _MOST_STEPS)


def _with_moves(frame: pd.DataFrame) -> pd.DataFrame:
    moves = [f"{h} → {j}" for h, j in zip(frame["from_state"], frame["to_state"], strict=True)]
    return frame.assign(to_state=moves, time=frame["time"].map("t = {:g}".format))


def _wide(frame: pd.DataFrame, rows: list[str], column: str, value: str) -> pd.DataFrame:
    """A pivot table that keeps the order in which rows and columns appear."""
    wide = frame.pivot_table(value, rows, column, "first", sort=False, observed=True)
    return wide.reset_index().rename(columns={"to_state": "move", "from_state": "state"})


def the_data(request: Request) -> list[str]:
    data = request.data
    counts = data.transition_counts().to_numpy()
    parts = [
        state_diagram(data.states, {edge: int(counts[edge]) for edge in data.stay_edges}),
        tagged("p", "Each arrow gives the number of moves seen. Grey states cannot be left."),
        data._repr_html_(),
    ]
    if request.by:
        sizes = [
            group.labels | {"subjects": _people(group.data)} for group in split(data, request.by)
        ]
        parts.append(table(pd.DataFrame(sizes)))
    return parts


def _people(data: Histories) -> int:
    return len(data) if data.count is None else int(data.count.sum())


def occupation(request: Request) -> list[str]:
    fit = state_occupation(request.data, times=request.axis(0), by=request.by, se=None)
    return [
        tagged("p", "The estimated share of the subjects in each state, from the origin on."),
        picture(fit.plot(), "State occupation probabilities, stacked"),
    ]


def transitions(request: Request) -> list[str]:
    data, s = request.data, request.s
    options = {"method": request.method, "s": s, "by": request.by, **request.limits}
    curves = transition_probabilities(data, times=request.axis(s), **options)
    frame = transition_probabilities(data, times=np.union1d(s, request.times), **options).to_frame()
    groups = list(frame.columns[: frame.columns.get_loc("s")])
    at_risk = _wide(_with_moves(frame), [*groups, "from_state"], "time", "at_risk")
    later = _with_moves(frame[frame["time"].isin(request.times)])
    limits = later[["estimate", "lower", "upper"]].to_numpy()
    later["estimate"] = ["{:.3f} ({:.3f}, {:.3f})".format(*row) for row in limits]
    return [
        tagged(
            "p",
            f"Each panel gives the probability of being in the second state at time t, for someone "
            f"who is in the first at s = {s:g}. {curves.notes[0]}; the bands hold at each time "
            "on its own.",
        ),
        picture(curves.plot(), "Transition probabilities with confidence limits"),
        tagged("h3", "Numbers at risk"),
        table(at_risk),
        tagged("h3", "Estimates and limits"),
        table(_wide(later, [*groups, "to_state"], "time", "estimate")),
    ]


def _estimates_by(method: str, request: Request, times: Times) -> pd.DataFrame:
    """The method's warnings are given again under its name, unless they are about the data."""
    with warnings.catch_warnings(record=True) as caught:
        fit = transition_probabilities(
            request.data, method=method, s=request.s, times=times, se=None
        )
    for found in caught:
        prefix = "" if found.category is DataWarning else f"Method {method}. "
        warnings.warn(f"{prefix}{found.message}", found.category, stacklevel=1)
    return fit.to_frame().assign(method=method)


def comparison(request: Request) -> list[str]:
    data, s = request.data, request.s
    sample, grid = data.sample, np.linspace(s, data.records.exit.max(), 300)
    # Without truncation the cross-sectional estimators add nothing.
    names = [
        name
        for name in suitable_methods(sample.graph, sample.sampling)
        if sample.sampling != "complete" or not name.startswith("cs")
    ]
    times = np.union1d(grid, request.times)
    frame = pd.concat(_estimates_by(name, request, times) for name in names)
    figure = plot_curves(frame, "Estimates by method", TransitionCurves.chart, ["method", "s"])
    chosen = _with_moves(frame[frame["time"].isin(request.times)])
    chosen = chosen.sort_values("to_state", kind="stable")
    return [
        tagged(
            "p",
            "Every method that suits this data, on all subjects together. Where they agree, the "
            "choice does not matter; where they part, see the checks below.",
        ),
        bullets([f"{name}: {_ASSUMPTIONS[name]}" for name in names]),
        picture(figure, "Transition probabilities by each method"),
        folded("The figures", table(_wide(chosen, ["to_state", "time"], "method", "estimate"))),
    ]


def _check(title: str, run: Callable[..., Check], request: Request) -> list[str]:
    try:
        check = run(request.data, by=request.by, **({"n_boot": _CHECK_REPLICATES} | request.limits))
    except DataError as reason:
        return [tagged("h3", title), tagged("p", f"Not checked. {reason}")]
    details = Result._repr_html_(check), picture(check.plot(), check.title)
    return [tagged("h3", title), tagged("p", check.conclusion), folded("The tests", *details)]


def checks(request: Request) -> list[str]:
    # Unless the main curves are presmoothed, only the comparison on all subjects is.
    in_groups = getattr(as_estimator(request.method), "presmooth", None) is not None
    presmoothed = request if in_groups else replace(request, by=None)
    return [
        *_check("Does the outlook depend only on the present state?", check_markov, request),
        *_check("Does the presmoothing model fit?", check_presmoothing, presmoothed),
        tagged("h3", "Is censoring unrelated to the outlook?"),
        tagged(
            "p",
            "Every method assumes so, and no data can confirm it. "
            "msmjax sensitivity shows how far the estimates move if it is not.",
        ),
    ]
