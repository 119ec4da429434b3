"""The rows of a study's result: what each one estimates, and its true value."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from msmjax._backend.capacity import padded
from msmjax._base.choices import as_numbers
from msmjax._inference.options import Options
from msmjax._studies.targets import ConditionalTarget, GapTarget, Target, TransitionTarget
from msmjax.scenarios._base import Scenario, graph_of

MOST_CELLS = 1_000_000
Numbers = Float[np.ndarray, " value"]


@dataclass(frozen=True)
class Cells:
    target: Any
    # How many cells the target computes, and which of them each row is.
    size: int
    index: Int[np.ndarray, " cell"]
    labels: dict[str, Any]
    # The label to integrate over, and the share of it that each row stands for.
    axis: str
    width: Numbers
    # The true values, given a covariate if one is named; None if they are unknown.
    truth: Callable[..., Numbers | None]
    # The question in plain data, for a checkpoint.
    question: dict[str, Any]


def _widths(points: Numbers) -> Numbers:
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


def _known(truth: Callable, shape: tuple[int, ...], *points: Any, **given: Any) -> Any:
    if given:
        try:
            inspect.signature(truth).bind(*points, **given)
        except TypeError:
            return None
    try:
        with jax.enable_x64(True):
            values = np.asarray(truth(*points, **given), float)
    except NotImplementedError:
        return None
    if values.shape != shape:
        raise ValueError(f"The scenario's {truth.__name__} has shape {values.shape}, not {shape}.")
    return values


def _times_from(starts: Numbers, times: Any, horizon: Any, step: Any) -> list[Numbers]:
    if (times is None) == (horizon is None) or (times is not None and step is not None):
        raise ValueError("Give either times, or horizon with an optional step. For gaps: x and y.")
    if times is not None:
        times = as_numbers("times", times)
        _refuse_too_many(len(starts) * len(times))
    for name, value in {"horizon": horizon, "step": step}.items():
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise ValueError(f"{name}={value!r} must be a positive number.")
    if (last := horizon or times[-1]) < starts[-1]:
        raise ValueError(f"s={starts[-1]:g} is after the last time, {last:g}. Lower it.")
    if times is not None:
        return [times[times >= s] for s in starts]
    step = step or horizon / 80
    _refuse_too_many(len(starts) * horizon / step)
    # Rounding keeps 0.1 + 4 * 0.05 from showing as 0.30000000000000004.
    digits = 12 - int(np.ceil(np.log10(horizon)))
    grids = [s + step * np.arange(int((horizon - s) / step + 1e-9) + 1) for s in starts]
    return [np.append(grid[0], grid[1:].round(digits)) for grid in grids]


def transition_cells(scenario: Scenario, s: Any, times: Any, horizon: Any, step: Any) -> Cells:
    """Rows run through s, then time, then the pairs of states."""
    starts, graph = as_numbers("s", 0 if s is None else s), graph_of(scenario)
    grids, (sources, targets) = _times_from(starts, times, horizon, step), np.array(graph.pairs).T
    lengths, n_pairs = [len(grid) for grid in grids], len(sources)
    _refuse_too_many(sum(lengths) * n_pairs)
    room = -(-max(lengths) // 8) * 8
    table = np.stack([padded(grid, room, grid[-1]) for grid in grids])
    points = np.flatnonzero(np.arange(room) < np.array(lengths)[:, None])
    states = pd.Index(list(scenario.states), tupleize_cols=False)

    def truth(**given: Any) -> Numbers | None:
        shape = (room, graph.size, graph.size)
        found = [_known(scenario.truth, shape, np.asarray(t[0]), t[1], **given) for t in pairs]
        return None if found[0] is None else np.vstack(found)[points][:, sources, targets].ravel()

    pairs = list(zip(starts, table, strict=True))
    return Cells(
        TransitionTarget(np.column_stack([starts, table])),  # type: ignore[arg-type]
        n_pairs * table.size,
        (points[:, None] + table.size * np.arange(n_pairs)).ravel(),
        {
            "s": np.repeat(starts, np.array(lengths) * n_pairs),
            "time": np.repeat(np.concatenate(grids), n_pairs),
            "from_state": states[np.tile(sources, len(points))],
            "to_state": states[np.tile(targets, len(points))],
        },
        "time",
        np.repeat(np.concatenate([_widths(grid) for grid in grids]), n_pairs),
        truth,
        {"s": starts, "times": times, "horizon": horizon, "step": step}
        | ({} if times is None else {"times": as_numbers("times", times)}),
    )


def gap_cells(scenario: Scenario, x: ArrayLike | None, y: ArrayLike | None) -> Cells:
    """Rows run through x, then y. An infinite x is the marginal of the second gap."""
    if x is None or y is None:
        raise ValueError("A study of gap times needs both x and y.")
    most = np.finfo(float).max
    xs = as_numbers("x", [most if value == np.inf else value for value in np.ravel(x).tolist()])
    xs, ys = np.where(xs == most, np.inf, xs), as_numbers("y", y)
    _refuse_too_many(size := len(xs) * len(ys))

    def truth(**given: Any) -> Numbers | None:
        found = _known(scenario.gap_truth, (len(xs), len(ys)), xs, ys, **given)
        return None if found is None else found.ravel()

    labels = {"x": np.repeat(xs, len(ys)), "y": np.tile(ys, len(xs))}
    target: Target = GapTarget(xs, ys)  # type: ignore[arg-type]
    widths = np.tile(_widths(ys), len(xs))
    return Cells(target, size, np.arange(size), labels, "y", widths, truth, {"x": xs, "y": ys})


def conditional(cells: Cells, options: Options, covariates: Mapping[str, Any]) -> Cells:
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

    def truth() -> Numbers | None:
        found: list[Any] = [cells.truth(**{name: np.asarray(value)}) for value in at]
        return None if found[0] is None else np.concatenate(found)

    kernel: Any = None if options.bandwidth is None else np.asarray(float(options.bandwidth))
    again = np.tile(np.arange(count), len(at))
    smoothing = {key: getattr(options, key) for key in ("kernel", "bandwidth", "local_linear")}
    found = replace(
        cells,
        target=ConditionalTarget(
            cells.target,
            at,  # type: ignore[arg-type]
            kernel,
            name,
            options.kernel,
            options.local_linear,
        ),
        size=cells.size * len(at),
        index=(cells.index * len(at) + np.arange(len(at))[:, None]).ravel(),
        labels={name: np.repeat(at, count)} | {k: v[again] for k, v in cells.labels.items()},
        width=cells.width[again],
        truth=truth,
        question=cells.question | {"given": [name, at]} | smoothing,
    )
    if len(at) == 1:
        return found
    return replace(found, axis=name, width=np.repeat(_widths(at), count))
