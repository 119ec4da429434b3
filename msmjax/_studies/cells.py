"""The rows of a study's result: what each one estimates, and its true value."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Int
from numpy.typing import ArrayLike

from msmjax._backend.active import Array
from msmjax._backend.sizes import padded
from msmjax._base.checks import as_numbers
from msmjax._base.choices import Scale
from msmjax._core.sample import Sample
from msmjax._core.statistic import Statistic
from msmjax._estimators.conditional import Conditional
from msmjax._estimators.gaps.base import GapValues
from msmjax._estimators.names import name_of
from msmjax._estimators.transitions import Transitions
from msmjax._inference.options import Options
from msmjax._inference.own_statistic import labels_of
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


def _widths(points: Array) -> Array:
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


def _known(truth: Callable, shape: tuple, *points: object, **given: object) -> Array | None:
    if given:
        try:
            inspect.signature(truth).bind(*points, **given)
        except TypeError:
            return None
    try:
        values = np.asarray(truth(*points, **given), float)
    except NotImplementedError:
        return None
    if values.shape != shape:
        raise ValueError(f"The scenario's {truth.__name__} has shape {values.shape}, not {shape}.")
    return values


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


def transition_cells(
    scenario: Scenario,
    s: ArrayLike | None,
    times: ArrayLike | None,
    horizon: float | None,
    step: float | None,
) -> StudyCells:
    """Rows run through s, then time, then the pairs of states."""
    starts, graph = as_numbers("s", 0 if s is None else s), graph_of(scenario)
    grids, (sources, targets) = _times_from(starts, times, horizon, step), np.array(graph.pairs).T
    lengths, n_pairs = [len(grid) for grid in grids], len(sources)
    _refuse_too_many(sum(lengths) * n_pairs)
    room = -(-max(lengths) // 8) * 8
    table = np.stack([padded(grid, room, grid[-1]) for grid in grids])
    points = np.flatnonzero(np.arange(room) < np.array(lengths)[:, None])
    states = pd.Index(list(scenario.states), tupleize_cols=False)

    def truth(**given: object) -> Array | None:
        shape = (room, graph.size, graph.size)
        each = (_known(scenario.truth, shape, np.asarray(t[0]), t[1], **given) for t in pairs)
        found = [matrices for matrices in each if matrices is not None]
        return np.vstack(found)[points][:, sources, targets].ravel() if found else None

    pairs = list(zip(starts, table, strict=True))
    columns = {"s": np.repeat(starts, lengths), "time": np.concatenate(grids)}
    labels = {name: np.repeat(column, n_pairs) for name, column in columns.items()}
    for name, ends in (("from_state", sources), ("to_state", targets)):
        labels[name] = states.take(np.tile(ends, len(points)))
    index = (points[:, None] + table.size * np.arange(n_pairs)).ravel()
    width = np.repeat(np.concatenate([_widths(grid) for grid in grids]), n_pairs)
    times = None if times is None else as_numbers("times", times)
    asked = {"s": starts, "times": times, "horizon": horizon, "step": step}
    statistic, title = partial(Transitions, s=starts, times=table), "transition probabilities"
    rows = n_pairs * table.size, index, labels, "time", width
    return StudyCells(statistic, *rows, truth, asked, title, passes=len(starts))


def gap_cells(scenario: Scenario, x: ArrayLike | None, y: ArrayLike | None) -> StudyCells:
    """Rows run through x, then y. An infinite x is the marginal of the second gap."""
    if x is None or y is None:
        raise ValueError("A study of gap times needs both x and y.")
    most = np.finfo(float).max
    xs = as_numbers("x", [most if value == np.inf else value for value in np.ravel(x).tolist()])
    xs, ys = np.where(xs == most, np.inf, xs), as_numbers("y", y)
    _refuse_too_many(size := len(xs) * len(ys))

    def truth(**given: object) -> Array | None:
        found = _known(scenario.gap_truth, (len(xs), len(ys)), xs, ys, **given)
        return None if found is None else found.ravel()

    labels = {"x": np.repeat(xs, len(ys)), "y": np.tile(ys, len(xs))}
    widths = np.tile(_widths(ys), len(xs))
    rows, asked = (size, np.arange(size), labels, "y", widths), {"x": xs, "y": ys}
    return StudyCells(partial(GapValues, x=xs, y=ys), *rows, truth, asked, "two gap times")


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
        width = _widths(np.asarray(labels[axis]))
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

    def truth() -> Array | None:
        found = [x for value in at if (x := cells.truth(**{name: np.asarray(value)})) is not None]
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
    return replace(found, axis=name, width=np.repeat(_widths(at), count))
