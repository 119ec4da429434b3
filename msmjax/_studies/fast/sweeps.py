"""`aj`, `paj`, `kmw` and `kmpw` in many simulated data sets, by passes over their exits.

Mapping an estimator over data sets gives the same values several times more slowly. This form
needs an illness-death model without truncation, weights or ties, as most studies have.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from jax import lax
from jaxtyping import Float, Int

from msmjax._backend.active import Array, computing, on_xla_cpu, xp
from msmjax._backend.cursors import row_at, with_row
from msmjax._backend.primitives import rows, shareable
from msmjax._backend.programs import LEAN, compiled
from msmjax._backend.scans import one_kernel
from msmjax._backend.threads import on_host
from msmjax._core.graph import ILLNESS_DEATH, Graph
from msmjax._core.risk import exceeds_rounding
from msmjax._core.statistic import Statistic, Status
from msmjax._estimators.aalen_johansen import AalenJohansen
from msmjax._estimators.km_weights import KaplanMeierWeights
from msmjax._estimators.logistic import Logistic
from msmjax._estimators.presmoothing import Model, Presmoothable
from msmjax._estimators.transitions import Transitions
from msmjax._inference.options import Options
from msmjax._studies.fast.marks import (
    EVENT,
    FALLS_ILL,
    LAST,
    SECOND,
    ByMark,
    BySubject,
    Exits,
    Marks,
)
from msmjax._studies.fast.side_by_side import MOST_SUBJECTS, Fitted, presmooth_each

PerDataSet = Float[Array, " data"]
Curve = Float[Array, "s time data"]
# P11, P12, P13, P22 and P23.
Swept = Float[Array, "5 s time data"]
# By model, the fitted probability of an event, and 0 for those who are not in the model.
Fits = Mapping[Model, BySubject]


def _flag(code: Int[Array, "..."], bit: int) -> Array:
    return (code & bit != 0).astype(float)


def _leaves_first_state(code: Int[Array, "..."]) -> Array:
    return ((code & (FALLS_ILL | LAST) != 0) & (code & SECOND == 0)).astype(float)


def _sweep(
    step: Callable, state: list, tables: list[ByMark], inputs: list, span: Sequence
) -> list[ByMark]:
    """A scan over a range of the marks. `step(state, mark, *inputs)` gives the next state, whose
    first arrays are written into the tables."""

    def advance(mark: Array, carry: tuple) -> tuple:
        here = (row_at(x, mark) for x in inputs)
        state = step(carry[0], mark, *here)
        each = zip(carry[1], state, strict=False)
        return state, [with_row(x, mark, row) for x, row in each]

    return lax.fori_loop(*(xp.asarray(x, xp.uint32) for x in span), advance, (state, tables))[1]


def _from_each_s(
    step: Callable, start: Sequence[float], inputs: list, marks: Marks, s: Array | None = None
) -> list[Curve]:
    """What `step(state, counts, s, *inputs)` has made of `start` at each time. `counts` is 1 for
    the marks after s, and 0 for the others."""
    n_data = marks.code.shape[1]

    def from_s(tables: list[ByMark], own: tuple) -> tuple[list[ByMark], list[Array]]:
        place, span, s = own

        def counted(state: list, mark: Array, *inputs: Array) -> list[Array]:
            counts = mark.astype(xp.int32) * n_data > place[0]
            return step(state, counts.astype(float), s, *inputs)

        tables = _sweep(counted, [xp.full(n_data, x, float) for x in start], tables, inputs, span)
        return tables, [rows(table.ravel(), place[1:]) for table in tables]

    tables = [xp.zeros(marks.code.shape)] * len(start)
    return lax.scan(from_s, tables, (marks.place, marks.span, s))[1]


@compiled(LEAN)
def _products(marks: Marks, size: PerDataSet, fitted: list[ByMark]) -> Swept:
    def count(state: list, _: Array, code: Array) -> list[Array]:
        (_, healthy, ill), first = state, _leaves_first_state(code)
        share = 1 / xp.where(code & SECOND != 0, ill, healthy + (1 - first))
        return [share, healthy - first, ill + first - _flag(code, LAST)]

    def step(
        state: list, counts: Array, _: None, code: Array, share: Array, *fitted: Array
    ) -> list[Array]:
        (p11, p12, p22), second, share = state, _flag(code, SECOND), counts * share
        hazard = share * (fitted[0] if fitted else _flag(code, EVENT))
        staying = 1 - hazard * second
        p12 = p12 * staying + p11 * share * _flag(code, FALLS_ILL)
        return [p11 * (1 - hazard * (1 - second)), p12, p22 * staying]

    def kernel(marks: Marks, size: PerDataSet, fitted: list[ByMark]) -> list[Curve]:
        code, zero = marks.code, xp.zeros_like(size)
        shares = _sweep(count, [zero, size, zero], [xp.zeros(code.shape)], [code], (0, marks.end))
        return _from_each_s(step, (1, 0, 1), [code, *shares, *fitted], marks)

    p11, p12, p22 = one_kernel(kernel, marks, size, fitted)
    if fitted:
        p12 = xp.minimum(p12, 1 - p11)
    return xp.stack([p11, p12, 1 - p11 - p12, p22, 1 - p22])


def _aalen_johansen(
    _: Transitions, marks: Marks, __: BySubject, size: PerDataSet, fits: Fits
) -> Swept:
    return _products(marks, size, marks.look_up((fits["m0"], fits["m1"])) if fits else [])


@compiled(LEAN)
def _masses(
    marks: Marks, size: PerDataSet, s: Array, fitted: list[ByMark], other: ByMark
) -> tuple[list[ByMark], list[Curve]]:
    """The survival of Z and of T, and the number ill, after each mark. And the mass of the deaths
    from each s to its times: of those who were healthy at s, and of those who were ill.

    `other` is the onset for an exit from the second state, and m2 for one from the first.
    """

    def survive(state: list, _: Array, code: Array, *fitted: Array) -> list[Array]:
        (_, survival_z, survival_t, ill, healthy), event = state, _flag(code, EVENT)
        first, last = _leaves_first_state(code), _flag(code, LAST)
        left, direct = fitted or (event, event - _flag(code, FALLS_ILL))
        hazard = last * xp.where(code & SECOND != 0, left, direct) / (healthy + ill + (1 - last))
        survival_z = survival_z * (1 - first * left / (healthy + (1 - first)))
        counts = ill + first - last, healthy - first
        return [survival_t * hazard, survival_z, survival_t * (1 - hazard), *counts]

    def step(
        state: list, counts: Array, s: Array, code: Array, mass: Array, onset: Array
    ) -> list[Array]:
        by_s = xp.where((code & SECOND != 0) & (onset <= s), counts * mass, 0)
        return [state[0] + (counts * mass - by_s), state[1] + by_s]

    def kernel(marks: Marks, size: PerDataSet, s: Array, fitted: list, other: ByMark) -> tuple:
        code, one = marks.code, xp.ones_like(size)
        start, tables = [one, one, one, 0 * one, size], [xp.zeros(code.shape)] * 4
        inputs = [code, *fitted, other] if fitted else [code]
        mass, *running = _sweep(survive, start, tables, inputs, (0, marks.end))
        return running, _from_each_s(step, (0, 0), [code, mass, other], marks, s)

    return one_kernel(kernel, marks, size, s, fitted, other)


def _km_weights(
    statistic: Transitions, marks: Marks, onset: BySubject, size: PerDataSet, fits: Fits
) -> Swept:
    assert isinstance(statistic.estimator, KaplanMeierWeights)
    s, at_s, place = statistic.s, marks.place[:, :1], marks.place[:, 1:]
    if by_weights := statistic.estimator.denominator != "margins":
        marks = marks.to_the_end()
    pairs = [(fits["m0"], fits["m1"]), (fits["m2"], onset)] if fits else [(onset, onset)]
    *fitted, other = marks.look_up(*pairs)
    (survival_z, survival_t, ill), (later, by_s) = on_host(_masses(marks, size, s, fitted, other))
    with computing("numpy"):
        healthy_at_s = survival_z.take(at_s)
        ill_at_s = by_s[:, -1:] if by_weights else survival_t.take(at_s) - healthy_at_s
        row_1 = onset.max(axis=1) > s[:, None, None]
        row_2 = (ill.take(at_s) > 0) & exceeds_rounding(ill_at_s, float)
    # As divisors, they make an undefined row NaN, and a share of nothing 0.
    healthy_at_s = np.where(row_1, np.where(healthy_at_s == 0, np.inf, healthy_at_s), np.nan)
    ill_at_s, n_times = np.where(row_2, ill_at_s, np.nan), place.shape[1]
    p11, p12, p13, p22, p23 = curves = shareable((5, *place.shape), np.dtype(float))
    np.divide(survival_z.take(place), healthy_at_s, out=p11)
    np.subtract(1, p11, out=p12)
    p12 -= np.minimum(later[:, :n_times] / healthy_at_s, p12, out=p13)
    np.subtract(1, np.minimum(by_s[:, :n_times] / ill_at_s, 1, out=p23), out=p22)
    return curves


# By exact type: a subclass may estimate something else.
SWEEPS: dict[type, tuple[Callable, tuple[Model, ...]]] = {
    AalenJohansen: (_aalen_johansen, ("m0", "m1")),
    KaplanMeierWeights: (_km_weights, ("m0", "m1", "m2")),
}


def suits(statistics: Sequence[Statistic], graph: Graph, options: Options, capacity: int) -> bool:
    return (
        on_xla_cpu()
        and capacity <= MOST_SUBJECTS
        and (graph, options.precision) == (ILLNESS_DEATH, "float64")
        and all(type(x) is Transitions and type(x.estimator) in SWEEPS for x in statistics)
        and all(np.array_equal(asked(x), asked(statistics[0])) for x in statistics)
    )


def asked(statistic: Statistic) -> Float[np.ndarray, "s time"]:
    """Each s, followed by its times."""
    assert isinstance(statistic, Transitions)
    return np.concatenate([statistic.s[:, None], statistic.times], axis=1)


def estimate(
    statistic: Statistic, marks: Marks, exits: Exits, n: int, logistic: Callable[[Model], Fitted]
) -> tuple[Swept, list[Status]]:
    """The estimates, and the status of each fit. Methods share the `logistic` fits."""
    assert isinstance(statistic, Transitions) and isinstance(statistic.estimator, Presmoothable)
    (sweep, models), presmoother = SWEEPS[type(statistic.estimator)], statistic.estimator.presmooth
    found = {}
    if presmoother is not None:
        is_logistic = type(presmoother) is Logistic and presmoother.features is None
        fit = logistic if is_logistic else partial(presmooth_each, presmoother, exits)
        found = {model: fit(model) for model in models}
    fits = {model: fitted for model, (fitted, _) in found.items()}
    onset = np.asarray(exits.time)[:, 0]
    curves = sweep(statistic, marks, onset, np.full(len(onset), float(n)), fits)
    return curves, [status for _, status in found.values()]
