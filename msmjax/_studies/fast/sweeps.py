"""`aj`, `paj`, `kmw` and `kmpw` in many simulated data sets, by one pass over their exits.

Mapping an estimator over data sets gives the same values several times more slowly. This form
needs an illness-death model without truncation, weights or ties, as most studies have.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Int

from msmjax._backend.active import Array, computing, on_xla_cpu, xp
from msmjax._backend.primitives import rows
from msmjax._backend.programs import UNSPLIT, WIDE, Program, compiled
from msmjax._backend.scans import loop
from msmjax._core.graph import ILLNESS_DEATH, Graph
from msmjax._core.paths import Paths, each_step
from msmjax._core.risk import exceeds_rounding, ratio
from msmjax._core.statistic import Statistic, Status
from msmjax._estimators.aalen_johansen import AalenJohansen
from msmjax._estimators.km_weights import KaplanMeierWeights
from msmjax._estimators.presmoothing import Model, Presmoothable
from msmjax._estimators.transitions import Transitions
from msmjax._inference.options import Options
from msmjax._studies.fast.marks import (
    EVENT,
    FALLS_ILL,
    LAST,
    SECOND,
    BothExits,
    Marks,
    exits_of,
    marks_of,
)
from msmjax._studies.fast.side_by_side import MOST_SUBJECTS, presmooth_each
from msmjax._studies.programs import Parts

# P11, P12, P13, P22 and P23.
Swept = tuple[list[Float[Array, "data s time"]], Status]
Asked = Float[Array, "s time"]


def _flag(kind: Int[Array, "..."], bits: int) -> Array:
    return (kind & bits == bits).astype(float)


def _events(
    method: Presmoothable, exits: BothExits, marks: Marks, models: Sequence[Model]
) -> tuple[dict[str, Array], Status]:
    """By model, the event flag of each mark or its fitted value; and the status of the fits."""
    first, second = exits
    problems = {
        "m0": ([first.time], first.has(EVENT), first.present),
        "m1": ([first.time * second.present, second.time], second.has(EVENT), second.present),
        "m2": ([first.time], first.has(EVENT) & ~first.has(FALLS_ILL), first.has(LAST)),
    }
    events: dict[str, Array] = {}
    status = xp.zeros(len(first.key), xp.int32)
    if method.presmooth is None:
        return events, status
    for model in models:
        fitted, flags = presmooth_each(method.presmooth, model, *problems[model])
        events[model] = rows(fitted.ravel(), marks.subject)
        status |= flags
    return events, status


def _after(passed: Int[Array, "data ..."], start: int, values: Array) -> Array:
    """What a sweep held after each data set's number of marks; `start` after none."""
    n_data, size = values.shape[-1], values[0].size
    within = xp.arange(size, dtype=xp.int32).reshape(-1, n_data).T[:, :, None]
    found = rows(values.ravel(), xp.maximum(passed - 1, 0) * size + within)
    return xp.where(passed > 0, found, start)


def _aalen_johansen(method: AalenJohansen, exits: BothExits, marks: Marks, asked: Asked) -> Swept:
    events, status = _events(method, exits, marks, ("m0", "m1"))
    passed = marks.passed.reshape(-1, *asked.shape)

    def step(carry: tuple, mark: tuple) -> tuple[tuple, tuple]:
        (wait, healthy, ill, p11, p12, p22), (kind, present, events) = carry, mark
        second, event = _flag(kind, SECOND), _flag(kind, EVENT)
        first = present.astype(float) - second
        share = xp.where(wait > 0, 0, (1 / xp.maximum(xp.where(second, ill, healthy), 1))[None])
        staying = 1 - share * (second * events.get("m1", event))[None]
        p12 = p12 * staying + p11 * share * _flag(kind, FALLS_ILL)[None]
        now = p11 * (1 - share * (first * events.get("m0", event))[None]), p12, p22 * staying
        return (wait - 1, healthy - first, ill + first - _flag(kind, LAST), *now), now

    wait = passed[:, :, 0].T.astype(float)
    size, one = exits[0].present.sum(axis=1).astype(float), xp.ones_like(wait)
    start = (wait, size, 0 * size, one, 0 * one, one)
    swept = loop(step, start, (marks.kind, marks.present, events))
    p11, p12, p22 = (_after(passed[:, :, 1:], *x) for x in zip((1, 0, 1), swept, strict=True))
    if method.presmooth is not None:
        p12 = xp.minimum(p12, 1 - p11)
    return [p11, p12, 1 - p11 - p12, p22, 1 - p22], status


def _km_weights(method: KaplanMeierWeights, exits: BothExits, marks: Marks, asked: Asked) -> Swept:
    events, status = _events(method, exits, marks, ("m0", "m1", "m2"))
    passed = marks.passed.reshape(-1, *asked.shape)

    def step(carry: tuple, mark: tuple) -> tuple[tuple, tuple]:
        (s, wait, healthy, alive, survival_z, survival_t, later, by_s) = carry
        kind, present, onset, events = mark
        second, event, last = (_flag(kind, bit) for bit in (SECOND, EVENT, LAST))
        first, direct = present.astype(float) - second, event - _flag(kind, FALLS_ILL)
        died = xp.where(second, events.get("m1", event), last * events.get("m2", direct))
        hazard = died / xp.maximum(alive, 1)
        mass = xp.where(wait > 0, 0, (survival_t * hazard)[None])
        now = (
            survival_z * (1 - first * events.get("m0", event) / xp.maximum(healthy, 1)),
            survival_t * (1 - hazard),
            later + xp.where(onset[None] > s, mass, 0),
            by_s + xp.where(onset[None] > s, 0, mass),
        )
        return (s, wait - 1, healthy - first, alive - last, *now), now

    wait, (first, second) = passed[:, :, 0].T.astype(float), exits
    size, onset = first.present.sum(axis=1).astype(float), rows(first.time.ravel(), marks.subject)
    s, one = xp.broadcast_to(asked[:, :1], wait.shape), xp.ones_like(size)
    start = (s, wait, size, size, one, one, 0 * wait, 0 * wait)
    survival_z, survival_t, later, by_s = loop(step, start, (*marks[:2], onset, events))

    healthy_at_s = _after(passed[:, :, :1], 1, survival_z)
    ill_at_s = by_s[-1].T[:, :, None]
    if method.denominator == "margins":
        ill_at_s = _after(passed[:, :, :1], 1, survival_t) - healthy_at_s
    p11 = ratio(_after(passed[:, :, 1:], 1, survival_z), healthy_at_s)
    p13 = xp.minimum(ratio(_after(passed[:, :, 1:], 0, later), healthy_at_s), 1 - p11)
    p23 = xp.minimum(ratio(_after(passed[:, :, 1:], 0, by_s), ill_at_s), 1)

    left_by_s = first.time[:, None] <= asked[None, :, :1]
    row_1 = ~left_by_s.all(axis=2, keepdims=True)
    row_2 = (left_by_s & (second.time[:, None] > asked[None, :, :1])).any(axis=2, keepdims=True)
    row_2 &= exceeds_rounding(ill_at_s, float)
    values = [xp.where(row_1, p, xp.nan) for p in (p11, 1 - p11 - p13, p13)]
    return values + [xp.where(row_2, p, xp.nan) for p in (1 - p23, p23)], status


# By exact type: a subclass may estimate something else.
SWEEPS: dict[type, Callable] = {AalenJohansen: _aalen_johansen, KaplanMeierWeights: _km_weights}


def suits(statistics: Sequence[Statistic], graph: Graph, options: Options, capacity: int) -> bool:
    return (
        on_xla_cpu()
        and capacity <= MOST_SUBJECTS
        and (graph, options.precision) == (ILLNESS_DEATH, "float64")
        and all(type(x) is Transitions and type(x.estimator) in SWEEPS for x in statistics)
        and all(np.array_equal(asked_on_host(x), asked_on_host(statistics[0])) for x in statistics)
    )


def _asked(statistic: Statistic) -> Float[Array, "s time"]:
    """Each s, followed by its times."""
    assert isinstance(statistic, Transitions)
    return xp.concatenate([statistic.s[:, None], statistic.times], axis=1)


def asked_on_host(statistic: Statistic) -> Float[np.ndarray, "s time"]:
    with computing("numpy"):
        return _asked(statistic)


@compiled(UNSPLIT)
def observe(paths: Paths, capacity: int) -> tuple[BothExits, Int[Array, " data"], Array]:
    """As `programs.observe`; and the data sets in which someone does not start healthy."""
    (one, two), faults = jax.vmap(partial(each_step, graph=ILLNESS_DEATH))(paths)
    faults = xp.bitwise_or.reduce(faults, axis=1)
    return exits_of(one, two, 1, capacity), faults, (one.source != 0).any(axis=1)


_marks = Program(marks_of, UNSPLIT)


def sort(exits: BothExits, statistic: Statistic) -> Marks:
    """On a CPU the device is the host, and NumPy sorts several times faster than XLA."""
    keys = np.concatenate([np.asarray(state.key) for state in exits], axis=1)
    keys.sort(axis=1)
    return _marks(keys, asked_on_host(statistic).ravel())


@compiled(WIDE)
def estimate(statistic: Statistic, exits: BothExits, marks: Marks) -> tuple[Parts, Status]:
    assert isinstance(statistic, Transitions)
    method = statistic.estimator
    curves, status = SWEEPS[type(method)](method, exits, marks, _asked(statistic))
    return [curve.reshape(len(curve), -1) for curve in curves], status
