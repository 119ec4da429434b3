"""A padded illness-death sample, laid out for `scan_events`."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from msmjax._backend.capacity import padded, reserve
from msmjax._backend.scans import one_kernel
from msmjax._core.graph import ILLNESS_DEATH
from msmjax._estimators.aalen_johansen import AalenJohansen
from msmjax._estimators.km_weights import KaplanMeierWeights
from msmjax._estimators.logistic import Logistic
from msmjax._estimators.statistic import Statistic, Transitions
from msmjax._inference.fast.anchors import fit_anchor, stack_anchors
from msmjax._inference.fast.event_scan import Events, scan_events
from msmjax._inference.fast.refit import Anchors, Counts
from msmjax._inference.resampler import Units


class EventScan(eqx.Module):
    events: Events
    bounds: Int[Array, " 3"]
    anchors: Anchors | None
    markov: bool = eqx.field(static=True)
    n_cells: int = eqx.field(static=True)

    def __call__(
        self, counts: Counts, n_people: Int[Array, ""]
    ) -> tuple[Float[Array, "cell replicate"], Bool[Array, " replicate"]]:
        def scan(*operands: Any) -> Any:
            return scan_events(*operands, markov=self.markov, n_cells=self.n_cells)

        return one_kernel(scan, self.events, self.bounds, self.anchors, counts, n_people)


def can_scan(statistic: Statistic, units: Units) -> bool:
    """`aj`, `paj`, `kmw` or `kmpw` with their default options, on a cohort that starts healthy."""
    if type(statistic) is not Transitions or units.weight is not None:
        return False
    estimator: Any = statistic.estimator
    sample = statistic.sample
    return (
        type(estimator) in (AalenJohansen, KaplanMeierWeights)
        and (estimator.presmooth is None or type(estimator.presmooth) is Logistic)
        and getattr(estimator.presmooth, "features", None) is None
        and not estimator.needs_counts
        and not sample.has_changing_weights
        and getattr(estimator, "denominator", "margins") == "margins"
        and (sample.graph, sample.sampling) == (ILLNESS_DEATH, "complete")
        and not (sample.stays[1].present & (sample.stays[1].entry_slot == 0)).any()
    )


class _Exits(NamedTuple):
    """Exits that one presmoothing model covers. The last four are those of `Events`."""

    subject: Any
    slot: Any
    flag: Any
    regressors: list[Any]
    first: Any
    second: Any
    marked: Any
    joins: Any


def _exits(sample: Any, start: int, markov: bool) -> list[_Exits]:
    def of(stays: Any, rows: Any, regressors: list[Any], ends: Any, *masks: Any) -> _Exits:
        rows = np.flatnonzero(rows)
        columns = [np.broadcast_to(mask, stays.last.shape)[rows] for mask in masks]
        times = [x[rows] for x in regressors]
        return _Exits(stays.subject[rows], stays.exit_slot[rows], ends[rows], times, *columns)

    z, ill = sample.stays[0], sample.stays[1]
    sojourn = z, z.present, [z.exit], z.ending > 0, True, False
    illness = ill, ill.present, [ill.entry, ill.exit], ill.ending > 0, False, True
    if markov:
        return [of(*sojourn, z.ending == 1, ~z.last), of(*illness, False, False)]
    never_ill = z, z.present & z.last, [z.exit], z.ending == 2, False, True
    return [
        of(*sojourn, False, False),
        of(*illness, ill.entry_slot <= start, False),
        of(*never_ill, z.exit_slot <= start, False),
    ]


def lay_out(
    statistic: Any, units: Units, n_points: int
) -> tuple[EventScan, Bool[np.ndarray, " cell"]] | None:
    """The scan, and the points of p11, p12, p13 and p22 at which it writes a new row.

    `statistic` is one that `can_scan` accepts. None if a presmoothing fit is not regular.
    """
    sample, query, dtype = statistic.sample, statistic.query, units.count.dtype
    markov, presmoothed = statistic.estimator.markov, statistic.estimator.presmooth is not None
    parts = _exits(sample, int(query.start), markov)
    capacity = sum(len(sample.stays[state].subject) for state in (0, 1, 0)[: len(parts)])
    flags, regressors, anchors = [p.flag for p in parts], np.zeros((capacity + 1, 2), dtype), None
    if presmoothed:
        fits: list[Any] = [
            fit_anchor(p.subject, p.regressors, p.flag, sample.weight[p.subject]) for p in parts
        ]
        if any(fit is None for fit in fits):
            return None
        anchors = stack_anchors(fits, capacity, dtype)
        found = np.concatenate([fit.products[1:3].T for fit in fits])
        regressors[: len(found)] = found

    # A last, empty event at s writes the values that hold until the first real one.
    slot = np.concatenate([*(p.slot for p in parts), [query.start]])
    order = np.sort(slot.astype(np.int64) << 32 | np.arange(len(slot))) & 0xFFFFFFFF
    slot = slot[order]

    def column(values: list[Any], kind: Any) -> Any:
        return np.concatenate([*values, [0]]).astype(kind)[order]

    names = ("first", "second", "marked", "joins")
    first, second, marked, joins = (column([getattr(p, k) for p in parts], bool) for k in names)
    flag, model = column(flags, dtype), np.repeat(range(len(parts)), [len(f) for f in flags])
    point = np.cumsum(np.bincount(query.slots[:n_points] + 1, minlength=sample.n_slots))[slot]
    moves, later = (
        first | second if presmoothed else flag > 0,
        (slot > query.start) & (point < n_points),
    )
    changes = [moves & first, moves, moves, moves & second]
    if markov and not presmoothed:
        changes[1:3] = moves & (marked | second), moves & ~marked
    # Room for every s, so that another s needs no other program.
    most = sum(min(len(query.times), int(changed.sum()) + 1) for changed in changes)
    (n_cells,) = reserve("cells", [most], slack=3500, least=512)
    changes[3] &= marked | markov
    is_new = np.zeros((4, n_points), bool)
    is_new[:, 0] = True
    for row, changed in zip(is_new, changes, strict=True):
        row[point[changed & later]] = True
    cells = (
        (np.cumsum(is_new, dtype=np.int32) - 1).reshape(4, -1).T[np.minimum(point, n_points - 1)]
    )

    fields = [
        column([p.subject for p in parts], np.int32),
        *(mask.astype(dtype) for mask in (first, second, marked)),
        joins.astype(dtype) if markov else None,
        np.diff(slot, prepend=-1) != 0,
        None if presmoothed else flag,
        column([model], np.int32) if presmoothed else None,
        regressors[order] if presmoothed else None,
        cells,
    ]
    ends = np.searchsorted(slot, [query.start, query.slots[n_points - 1]], side="right")
    bounds: Any = np.array([0, ends[0] - 1, ends[1]], np.int32)
    events = Events._make(None if x is None else padded(x, capacity + 1) for x in fields)
    return EventScan(events, bounds, anchors, markov, n_cells), is_new.ravel()
