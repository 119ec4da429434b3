"""A study at one sample size, and the work on one chunk of its replicates."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from msmjax._batch.chunking import plan_chunks
from msmjax._batch.draws import data_seed, refuse_faults
from msmjax._batch.keys import seed_words
from msmjax._batch.study import programs
from msmjax._batch.study.programs import Fit
from msmjax._batch.study.totals import MOMENTS, Totals
from msmjax._batch.threads import on_each_device
from msmjax._estimators.presmoothing import FitStatus
from msmjax.scenarios._base import Scenario

PerCell = Float[np.ndarray, " cell"]
Limits = Callable[[PerCell, Float[np.ndarray, "cell replicate"]], tuple[PerCell, PerCell]]
_MEMORY = 2e9
GROUP = 32
# A limit that misses the truth by rounding alone covers it, as at t = s.
_ROUNDING = {"float64": 1e-10, "float32": 1e-6}


class Design(NamedTuple):
    """What goes to the device. `centre` has the truth, or 0, for every cell of the target."""

    scenario: Scenario
    fits: list[Fit]
    centre: PerCell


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
            size = 1 << max(min(100_000 // self.rows, 128).bit_length() - 1, 0)
        return min(size, self.chunk_size or size)


_placed: OrderedDict[str, list[Design]] = OrderedDict()
_lock = threading.Lock()


def _design_on_device(job: Job, index: int) -> Design:
    """A worker keeps its first copy: a function unpickled anew would be compiled anew."""
    with _lock:
        if job.token not in _placed:
            _placed[job.token] = on_each_device(job.design)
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
    with jax.enable_x64(True):
        for offset in range(0, len(replicates), size):
            carry_on()
            _run_batch(job, design, index, replicates[offset : offset + size], totals, carry_on)
    return totals


def _run_batch(
    job: Job, design: Design, index: int, batch: range, totals: Totals, carry_on: Callable
) -> None:
    count, seed = len(batch), data_seed(job.seed, job.n)
    with jax.default_device(next(iter(design.centre.devices()))):  # type: ignore[attr-defined]
        first: Any = np.asarray(batch.start)
        drawn, faults = programs.draw(
            design.scenario, job.n, job.capacity, job.batch_size, seed, first
        )
    refuse_faults(np.asarray(faults)[:count])
    ranks = programs.sort(drawn, design.fits[0].target.asked)
    # Chunks start on different methods, so that threads compile different programs.
    found = {}
    for method in np.roll(range(len(design.fits)), index):
        found[method] = programs.estimate(design.fits[method], drawn, ranks, GROUP)
        carry_on()
    kept = []
    for method, fit in enumerate(design.fits):
        values, status = found[method]
        sums = programs.add_up(values, found[0][0] if method else None, design.centre, count)
        totals.sums[method, : len(MOMENTS)] += np.asarray(sums)[:, job.cells]
        flags = np.asarray(status)[:count]
        totals.fits[method] += np.count_nonzero([flags, flags & FitStatus.NOT_CONVERGED.value], 1)
        if job.n_boot or batch.start < job.n_kept:
            estimates = np.concatenate(values, axis=1)[:count].T[job.cells]
            kept.append(estimates[:, : job.n_kept - batch.start])
        for position, number in enumerate(batch if job.n_boot else ()):
            resampled = _bootstrap(job, design, (fit, drawn, ranks), position, number, carry_on)
            totals.sums[method, len(MOMENTS) :] += _score(job, estimates[:, position], resampled)
    if batch.start < job.n_kept:
        totals.kept[batch.start] = kept


def _bootstrap(
    job: Job, design: Design, data: tuple, position: int, number: int, carry_on: Callable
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
