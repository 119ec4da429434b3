"""A study at one sample size, and the work on one chunk of its replicates."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.chunking import plan_chunks
from msmjax._backend.keys import seed_words
from msmjax._backend.programs import Packed
from msmjax._backend.threads import computing, on_each_device
from msmjax._estimators.presmoothing import FitStatus
from msmjax._studies import programs
from msmjax._studies.drawn_sample import Drawn, Ranks
from msmjax._studies.draws import data_seed, refuse_faults
from msmjax._studies.fast import sweeping
from msmjax._studies.fast.marks import Marks
from msmjax._studies.programs import Fit, Parts
from msmjax._studies.totals import MOMENTS, Kept, Totals
from msmjax.scenarios._base import Scenario

PerCell = Float[np.ndarray, " cell"]
Limits = Callable[[PerCell, Float[np.ndarray, "cell replicate"]], tuple[PerCell, PerCell]]
_MEMORY = 2e9
# A limit that misses the truth by rounding alone covers it, as at t = s.
_ROUNDING = {"float64": 1e-10, "float32": 1e-6}


class Design(NamedTuple):
    """`centre` has the truth, or 0, for every cell of the target."""

    scenario: Scenario
    fits: list[Fit]
    centre: PerCell


class _Placed(NamedTuple):
    """A design on one device."""

    scenario: Packed[Scenario]
    fits: list[Packed[Fit]]
    asked: Any
    centre: Any


@dataclass(frozen=True)
class Job:
    design: Design
    n: int
    capacity: int
    seed: int
    # Which of the target's cells are rows of the result.
    cells: Int[np.ndarray, " cell"]
    # The estimates of this many replicates are kept whole.
    n_kept: int
    # The length of the largest array of one data set, which sizes the batches.
    rows: int
    chunk_size: int | None
    n_boot: int | None
    limits: Limits
    sweeps: bool
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def n_cells(self) -> int:
        return len(self.cells)

    @property
    def batch_size(self) -> int:
        """The data sets of one device call."""
        if jax.default_backend() != "cpu":
            size = plan_chunks(self.rows, _MEMORY).chunk_size
        else:
            size = 1 << max(min(160_000 // self.rows, 128).bit_length() - 1, 0)
            # A sweep has few temporaries, and is vectorised only from 32 data sets on.
            size = max(2 * size, 32) if self.sweeps else size
        return min(size, self.chunk_size or size)


_placed: OrderedDict[str, list[_Placed]] = OrderedDict()
_lock = threading.Lock()


def _design_on_device(job: Job, index: int) -> _Placed:
    """A worker keeps its first copy: a function unpickled anew would be compiled anew."""
    with _lock:
        if job.token not in _placed:
            scenario, fits, centre = job.design
            packed = Packed.of(scenario), list(map(Packed.of, fits))
            _placed[job.token] = on_each_device(_Placed(*packed, fits[0].target.asked, centre))
            while len(_placed) > 16:
                _placed.popitem(last=False)
        copies = _placed[job.token]
    return copies[index % len(copies)]


def run_chunk(
    job: Job, index: int, replicates: range, cancelled: threading.Event | None = None
) -> Totals:
    """The totals of these replicates. `index` chooses the device."""

    def carry_on() -> None:
        if cancelled is not None and cancelled.is_set():
            raise CancelledError

    design, size = _design_on_device(job, index), job.batch_size
    totals = Totals.empty(len(design.fits), job.n_cells)
    (device,) = design.centre.devices()
    with computing(), jax.default_device(device):
        for offset in range(0, len(replicates), size):
            carry_on()
            _run_batch(job, design, index, replicates[offset : offset + size], totals, carry_on)
    return totals


class _Batch:
    """The data sets of one device call, put in order when a form is first asked for."""

    def __init__(self, job: Job, design: _Placed, numbers: range) -> None:
        self.job, self.design, self.count = job, design, len(numbers)
        first, seed = np.asarray(numbers.start), data_seed(job.seed, job.n)
        self.paths = programs.draw(design.scenario, job.n, job.batch_size, seed, first)

    @cached_property
    def general(self) -> tuple[Drawn, Ranks]:
        graph = self.job.design.fits[0].graph
        drawn, faults = programs.observe(self.paths, graph, self.job.capacity)
        refuse_faults(np.asarray(faults)[: self.count])
        return drawn, programs.sort(drawn, self.design.asked)

    @cached_property
    def for_sweeps(self) -> tuple[Any, Marks, Bool[np.ndarray, " data"]]:
        exits, faults, starts_ill = sweeping.observe(self.paths, self.job.capacity)
        refuse_faults(np.asarray(faults)[: self.count])
        marks = sweeping.sort(exits, self.design.asked)
        return exits, marks, np.asarray(marks.irregular) | np.asarray(starts_ill)

    def estimate(self, fit: Packed[Fit]) -> tuple[Parts, Any]:
        if not self.job.sweeps:
            return programs.estimate(fit, *self.general)
        exits, marks, irregular = self.for_sweeps
        if irregular.all():
            return programs.estimate(fit, *self.general)
        swept = sweeping.estimate(fit, exits, marks)
        if not irregular[: self.count].any():
            return swept
        # Each data set takes its own way, so that its neighbours in the batch do not matter.
        general = programs.estimate(fit, *self.general)
        return jax.tree.map(lambda a, b: np.where(irregular, a.T, b.T).T, general, swept)


def _run_batch(
    job: Job, design: _Placed, index: int, batch: range, totals: Totals, carry_on: Callable
) -> None:
    count, data = len(batch), _Batch(job, design, batch)
    # Chunks start on different methods, so that threads compile different programs.
    found = {}
    for method in np.roll(range(len(design.fits)), index):
        found[method] = data.estimate(design.fits[method])
        carry_on()
    kept = []
    for method, fit in enumerate(design.fits):
        values, status = found[method]
        sums = programs.add_up(values, found[0][0] if method else None, design.centre, count)
        totals.sums[method, : len(MOMENTS)] += np.asarray(sums)[:, job.cells]
        flags = np.asarray(status)[:count]
        totals.fits[method] += np.count_nonzero([flags, flags & FitStatus.NOT_CONVERGED.value], 1)
        kept.append(Kept(values, job.cells, min(count, job.n_kept - batch.start)))
        if not job.n_boot:
            continue
        estimates = Kept(values, job.cells, count).estimates()
        for position, number in enumerate(batch):
            resampled = _bootstrap(job, design, (fit, *data.general), position, number, carry_on)
            totals.sums[method, len(MOMENTS) :] += _score(job, estimates[:, position], resampled)
    if batch.start < job.n_kept:
        totals.kept[batch.start] = [run.on_host() for run in kept]


def _bootstrap(
    job: Job, design: _Placed, data: tuple, position: int, number: int, carry_on: Callable
) -> Float[np.ndarray, "cell replicate"]:
    assert job.n_boot is not None
    most, seed = plan_chunks(job.rows, _MEMORY).chunk_size, seed_words(job.seed, 1, job.n)
    size = min(most, 1 << (job.n_boot - 1).bit_length())
    values = np.empty((job.n_cells, job.n_boot))
    for first in range(0, job.n_boot, size):
        carry_on()
        numbers = np.array([position, number, first])
        part = np.concatenate(programs.resample(*data, seed, numbers, size))
        values[:, first : first + size] = part[job.cells, : job.n_boot - first]
    return values


def _score(
    job: Job, estimate: PerCell, resampled: Float[np.ndarray, "cell replicate"]
) -> Float[np.ndarray, "sum cell"]:
    """One data set's terms of `INTERVALS`."""
    lower, upper = job.limits(estimate, resampled)
    truth, slack = job.design.centre[job.cells], _ROUNDING[job.design.fits[0].precision]
    exists = np.isfinite(estimate + lower + upper)
    covered = exists & (lower - slack <= truth) & (truth <= upper + slack)
    width = np.where(exists, upper - lower, 0)
    return np.stack([exists, covered, width, width**2])
