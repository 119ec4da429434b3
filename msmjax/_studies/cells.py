"""The rows of a study's result: what each one estimates, and its true value."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from msmjax._backend.active import Array
from msmjax._backend.sizes import padded
from msmjax._base.checks import as_numbers, refuse_taken_names
from msmjax._base.choices import Scale
from msmjax._core.graph import Edge
from msmjax._core.sample import Sample
from msmjax._core.statistic import Statistic
from msmjax._estimators.combined import InGroups
from msmjax._estimators.conditional import Conditional
from msmjax._estimators.gaps.base import GapValues
from msmjax._estimators.names import name_of
from msmjax._estimators.transitions import Transitions
from msmjax._inference.cohort import Labels
from msmjax._inference.options import Options
from msmjax._inference.own_statistic import labels_of
from msmjax._studies.truths import Truths, known
from msmjax.scenarios._base import Scenario, graph_of

MOST_CELLS = 1_000_000


@dataclass(frozen=True)
class StudyCells:
    # From a method to its statistic.
    statistic: Callable[..., Statistic]
    # How many cells that computes, and which of them each row is.
    size: int
    index: Int[np.ndarray, " cell"]
    labels: dict[str, Array]
    # The label to integrate over, and the share of it that each row stands for.
    axis: str
    width: Array
    # The true values, given a covariate if one is named; None if they are unknown.
    truth: Callable[..., Array | None]
    # In plain data, for a checkpoint.
    asked: Mapping[str, object]
    title: str
    scale: Scale = "probability"
    # How many times a statistic passes over a data set.
    passes: int = 1

    @property
    def curve(self) -> Int[np.ndarray, " cell"]:
        return curve_numbers(self.labels, self.axis)

    def are_like(self, other: "StudyCells") -> bool:
        if other is self:
            return True
        return other.title == self.title and pd.DataFrame(self.labels).equals(
            pd.DataFrame(other.labels)
        )


def curve_numbers(labels: Mapping[str, Array], axis: str) -> Int[np.ndarray, " cell"]:
    """Rows that differ along the axis alone are one curve."""
    if not (others := {name: values for name, values in labels.items() if name != axis}):
        return np.zeros(len(labels[axis]), int)
    return pd.DataFrame(others).groupby([*others], sort=False, dropna=False).ngroup().to_numpy()


def widths_of(points: Array) -> Array:
    """The distance to the next point, and for the last to the one before: on an even grid, the
    papers' sum times the step."""
    if len(points) < 2 or not np.isfinite(points).all():
        return np.full(len(points), np.nan)
    return np.append(np.diff(points), points[-1] - points[-2])


def _refuse_too_many(count: float) -> None:
    if count > MOST_CELLS:
        raise ValueError(
            f"The study has {count:,.0f} points for each method, and {MOST_CELLS:,} is the limit. "
            "Ask for a coarser grid."
        )


def _times_from(
    starts: Array, times: ArrayLike | None, horizon: float | None, step: float | None
) -> list[Array]:
    if (times is None) == (horizon is None) or (times is not None and step is not None):
        raise ValueError("Give either times, or horizon with an optional step. For gaps: x and y.")
    for name, value in {"horizon": horizon, "step": step}.items():
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise ValueError(f"{name}={value!r} must be a positive number.")
    chosen = np.array([horizon], float) if times is None else as_numbers("times", times)
    if (last := chosen[-1]) < starts[-1]:
        raise ValueError(f"s={starts[-1]:g} is after the last time, {last:g}. Lower it.")
    if times is not None:
        _refuse_too_many(len(starts) * len(chosen))
        return [chosen[chosen >= s] for s in starts]
    spacing = step or last / 80
    _refuse_too_many(len(starts) * last / spacing)
    # Rounding keeps 0.1 + 4 * 0.05 from showing as 0.30000000000000004.
    digits = 12 - int(np.ceil(np.log10(last)))
    grids = [s + spacing * np.arange(int((last - s) / spacing + 1e-9) + 1) for s in starts]
    return [np.append(grid[0], grid[1:].round(digits)) for grid in grids]


def curve_cells(
    statistic: Callable[..., Statistic],
    title: str,
    grids: Mapping[float, Array],
    room: int,
    curves: Mapping[str, Sequence[Hashable]],
    truth_from: Callable[..., Float[np.ndarray, "time curve"] | None],
    axis: str = "time",
) -> StudyCells:
    """Rows run through s, then the times of its grid, then the curves. The statistic has `room`
    points for each s, and `truth_from(s, **given)` has as many."""
    lengths, n_curves = [len(x) for x in grids.values()], len(next(iter(curves.values())))
    _refuse_too_many(sum(lengths) * n_curves)
    points, size = np.flatnonzero(np.arange(room) < np.array(lengths)[:, None]), len(grids) * room

    def truth(**given: object) -> Array | None:
        found = [values for s in grids if (values := truth_from(s, **given)) is not None]
        return np.vstack(found)[points].ravel() if found else None

    columns = {"s": np.repeat([*grids], lengths), axis: np.concatenate([*grids.values()])}
    labels = {name: np.repeat(column, n_curves) for name, column in columns.items()}
    for name, own in curves.items():
        labels[name] = as_labels(own).take(np.tile(np.arange(n_curves), len(points)))
    index = (points[:, None] + size * np.arange(n_curves)).ravel()
    width = np.repeat(np.concatenate([widths_of(grid) for grid in grids.values()]), n_curves)
    rows = n_curves * size, index, labels, axis, width
    return StudyCells(statistic, *rows, truth, {}, title, passes=len(grids))


def as_labels(values: Sequence[Hashable]) -> pd.Index:
    return pd.Index(list(values), tupleize_cols=False)


def pair_labels(scenario: Scenario, pairs: Sequence[Edge]) -> dict[str, list[Hashable]]:
    ends = zip(("from_state", "to_state"), zip(*pairs, strict=True), strict=True)
    return {name: [scenario.states[h] for h in states] for name, states in ends}


def transition_cells(
    scenario: Scenario,
    s: ArrayLike | None,
    times: ArrayLike | None,
    horizon: float | None,
    step: float | None,
) -> StudyCells:
    starts, pairs = as_numbers("s", 0 if s is None else s), graph_of(scenario).pairs
    grids = dict(zip(starts.tolist(), _times_from(starts, times, horizon, step), strict=True))
    room = -(-max(map(len, grids.values())) // 8) * 8
    table = {start: padded(grid, room, grid[-1]) for start, grid in grids.items()}

    def truth_from(s: float, **given: object) -> Array | None:
        found = Truths(scenario, given).probabilities(s, table[s])
        return None if found is None else found[:, *np.transpose(pairs)]

    statistic = partial(Transitions, s=starts, times=np.stack([*table.values()]))
    what = statistic, "transition probabilities", grids, room, pair_labels(scenario, pairs)
    times = None if times is None else as_numbers("times", times)
    asked = {"s": starts, "times": times, "horizon": horizon, "step": step}
    return replace(curve_cells(*what, truth_from), asked=asked)


def listed_cells(
    statistic: Statistic,
    title: str,
    labels: Mapping[str, Sequence[Hashable]],
    truth: Callable[..., Array | None] = lambda **_: None,
) -> StudyCells:
    """A row for each cell of one statistic, in order. Nothing is integrated."""
    columns = {name: as_labels(values) for name, values in labels.items()}
    axis, size = [*columns][-1], len(next(iter(columns.values())))
    _refuse_too_many(size)
    rows = size, np.arange(size), columns, axis, np.full(size, np.nan)
    return StudyCells(lambda _: statistic, *rows, truth, {}, title, statistic.scale)


def gap_cells(
    scenario: Scenario, x: ArrayLike | None, y: ArrayLike | None, *, conditional: bool = False
) -> StudyCells:
    """Rows run through x, then y. An infinite x is the marginal of the second gap."""
    if x is None or y is None:
        raise ValueError("A study of gap times needs both x and y.")
    most = np.finfo(float).max
    xs = as_numbers("x", [most if value == np.inf else value for value in np.ravel(x).tolist()])
    xs, ys = np.where(xs == most, np.inf, xs), as_numbers("y", y)
    _refuse_too_many(size := len(xs) * len(ys))

    def truth(**given: object) -> Array | None:
        found = known(scenario.gap_truth, (len(xs), len(ys)), xs, ys, **given)
        if conditional and found is not None:
            margin = known(scenario.gap_truth, (len(xs), 1), xs, np.array([np.inf]), **given)
            found = None if margin is None else found / np.where(margin == 0, np.nan, margin)
        return None if found is None else found.ravel()

    labels = {"x": np.repeat(xs, len(ys)), "y": np.tile(ys, len(xs))}
    widths = np.tile(widths_of(ys), len(xs))
    rows, asked = (size, np.arange(size), labels, "y", widths), {"x": xs, "y": ys}
    statistic = partial(GapValues, x=xs, y=ys, conditional=conditional)
    return StudyCells(statistic, *rows, truth, asked, "two gap times")


def own_cells(scenario: Scenario, statistics: Sequence[Statistic], sample: Sample) -> StudyCells:
    """The values of users' own statistics, which must be alike. `sample` is like the study's."""
    first, each = statistics[0], [labels_of(statistic, sample) for statistic in statistics]
    if not all(labels.equals(each[0]) for labels in each):
        raise ValueError(
            "The statistics of one study must have the same labels. Run a study for each."
        )
    size, labels = len(each[0]), {name: column.array for name, column in each[0].items()}

    def truth(**given: object) -> Array | None:
        if given or (values := first.truth(scenario)) is None:
            return None
        if np.size(values) != size:
            raise ValueError(f"{name_of(first)}.truth gives {np.size(values)} values, not {size}.")
        return np.asarray(values, float).ravel()

    labels = labels or {"cell": np.arange(1)}
    axis, width = list(labels)[-1], np.full(size, np.nan)
    if labels[axis].dtype.kind == "f" and len(labels) == 1 and (np.diff(labels[axis]) > 0).all():
        width = widths_of(np.asarray(labels[axis]))
    rows = size, np.arange(size), labels, axis, width
    return StudyCells(lambda own: own, *rows, truth, {}, name_of(first), first.scale)


def conditional(cells: StudyCells, options: Options, covariates: Collection[str]) -> StudyCells:
    """The rows again for each value of the covariate, which is then what is integrated over."""
    assert options.given is not None
    ((name, values),) = options.given.items()
    if name not in covariates or name in cells.labels:
        raise ValueError(
            f"given names {name!r}, but the scenario's covariates are {list(covariates) or 'none'}"
            f", and none may be called {' or '.join(cells.labels)}."
        )
    at, count = as_numbers("given", values, least=-np.inf), len(cells.index)
    _refuse_too_many(len(at) * count)

    def truth(**given: object) -> Array | None:
        each = (cells.truth(**given, **{name: np.asarray(value)}) for value in at)
        found = [values for values in each if values is not None]
        return np.concatenate(found) if found else None

    width = None if options.bandwidth is None else np.asarray(float(options.bandwidth))
    again = np.tile(np.arange(count), len(at))
    smoothing = {key: getattr(options, key) for key in ("kernel", "bandwidth", "local_linear")}
    found = replace(
        cells,
        statistic=lambda method: Conditional(
            cells.statistic(method), name, at, width, options.kernel, options.local_linear
        ),
        size=cells.size * len(at),
        index=(cells.index * len(at) + np.arange(len(at))[:, None]).ravel(),
        labels={name: np.repeat(at, count)} | {k: v[again] for k, v in cells.labels.items()},
        width=cells.width[again],
        truth=truth,
        passes=cells.passes * len(at),
        asked={**cells.asked, "given": [name, at], **smoothing},
    )
    if len(at) == 1:
        return found
    return replace(found, axis=name, width=np.repeat(widths_of(at), count))


def in_groups(
    cells: StudyCells, coding: str, groups: Sequence[Labels], versus: int | None
) -> StudyCells:
    """The rows again for each group, or for each difference from the group `versus`.

    `coding` is the covariate that holds each subject's position among `groups`.
    """
    shown, count = [x for k, x in enumerate(groups) if k != versus], len(cells.index)
    refuse_taken_names([*groups[0]], [*cells.labels, "versus"])
    _refuse_too_many(len(shown) * count)

    def truth() -> Array | None:
        each = [cells.truth(**group) for group in groups]
        known = [values for values in each if values is not None]
        if len(known) < len(each):
            return None
        reference = 0 if versus is None else known.pop(versus)
        return np.concatenate([values - reference for values in known])

    labels = {name: as_labels([x[name] for x in shown]).repeat(count) for name in groups[0]}
    if versus is not None:
        names = tuple(groups[versus].values())
        labels["versus"] = as_labels([names[0] if len(names) == 1 else str(names)])
        labels["versus"] = labels["versus"].repeat(len(shown) * count)
    again = np.tile(np.arange(count), len(shown))
    return replace(
        cells,
        statistic=lambda method: InGroups(cells.statistic(method), coding, len(groups), versus),
        size=cells.size * len(shown),
        index=(cells.index + cells.size * np.arange(len(shown))[:, None]).ravel(),
        labels=labels | {name: values[again] for name, values in cells.labels.items()},
        width=cells.width[again],
        truth=truth,
        title=cells.title if versus is None else f"differences in {cells.title}",
        scale=cells.scale if versus is None else "real",
        passes=cells.passes * len(groups),
    )
