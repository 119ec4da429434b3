"""A study at one sample size, and the work on one chunk of its replicates."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, computing, on_xla_cpu
from msmjax._backend.module import tree_map
from msmjax._backend.sizes import Plan, padded, plan_chunks
from msmjax._backend.streams import Seed, child_keys, seed_words
from msmjax._backend.threads import on_each_device
from msmjax._base.choices import Scale
from msmjax._core.graph import Graph
from msmjax._core.statistic import FitStatus, Statistic, Status
from msmjax._inference.bootstrap import bootstrap
from msmjax._inference.intervals import with_intervals
from msmjax._inference.options import Options
from msmjax._inference.replicate_summary import PerCell, summarise
from msmjax._inference.task import Resampler, Task
from msmjax._studies import programs
from msmjax._studies.drawn_sample import Drawn, Ranks
from msmjax._studies.fast import sweeps
from msmjax._studies.fast.marks import BothExits, Marks
from msmjax._studies.programs import Parts, data_seed, refuse_faults
from msmjax._studies.totals import MOMENTS, Kept, Totals
from msmjax.scenarios._base import Scenario

_MEMORY = 2e9
# A limit that misses the truth by rounding alone covers it, as at t = s.
_ROUNDING = {"float64": 1e-10, "float32": 1e-6}


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    graph: Graph
    statistics: list[Statistic]
    # The truth, or 0, for every cell of a statistic.
    centre: PerCell
    scale: Scale
    options: Options
    n: int
    capacity: int
    # Which of a statistic's cells are rows of the result.
    cells: Int[np.ndarray, " cell"]
    # The estimates of this many replicates are kept whole.
    n_kept: int
    # The length of the largest array of one data set, which sizes the batches.
    rows: int
    sweeps: bool
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def n_cells(self) -> int:
        return len(self.cells)

    @property
    def batch_size(self) -> int:
        """The data sets of one device call."""
        if not on_xla_cpu():
            size = plan_chunks(self.rows, _MEMORY).chunk_size
        else:
            size = 1 << max(min(160_000 // self.rows, 128).bit_length() - 1, 0)
            # A sweep has few temporaries, and is vectorised only from 32 data sets on.
            size = max(2 * size, 32) if self.sweeps else size
        return min(size, self.options.chunk_size or size)


# What a job keeps on a device: its scenario, statistics and centre, and who is not padding.
Placed = tuple[Scenario, list[Statistic], Array, Array]
_placed: OrderedDict[str, list[Placed]] = OrderedDict()
_lock = threading.Lock()


def _on_device(job: Job, index: int) -> Placed:
    """A worker keeps its first copy: a function unpickled anew would be compiled anew."""
    with _lock:
        if job.token not in _placed:
            present = padded(np.ones(job.n, job.options.precision), job.capacity)
            _placed[job.token] = on_each_device((job.scenario, job.statistics, job.centre, present))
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

    placed, size, devices = _on_device(job, index), job.batch_size, jax.local_devices()
    totals = Totals.empty(len(job.statistics), job.n_cells)
    with computing(), jax.default_device(devices[index % len(devices)]):
        for offset in range(0, len(replicates), size):
            carry_on()
            _Batch(job, placed, replicates[offset : offset + size], carry_on).add_to(totals, index)
    return totals


class _Batch:
    """The data sets of one device call, put in order when a form is first asked for."""

    def __init__(self, job: Job, placed: Placed, numbers: range, carry_on: Callable) -> None:
        self.job, self.numbers, self.count, self.carry_on = job, numbers, len(numbers), carry_on
        scenario, self.statistics, self.centre, self.present = placed
        first, seed = np.asarray(numbers.start), data_seed(job.options.seed, job.n)
        self.paths = programs.draw(scenario, job.n, job.batch_size, seed, first)

    @cached_property
    def general(self) -> tuple[Drawn, Ranks, Graph, Array]:
        drawn, faults = programs.observe(self.paths, self.job.graph, self.job.capacity)
        refuse_faults(np.asarray(faults)[: self.count])
        return drawn, programs.sort(drawn), self.job.graph, self.present

    @cached_property
    def for_sweeps(self) -> tuple[BothExits, Marks, Bool[np.ndarray, " data"]]:
        exits, faults, starts_ill = sweeps.observe(self.paths, self.job.capacity)
        refuse_faults(np.asarray(faults)[: self.count])
        marks = sweeps.sort(exits, self.job.statistics[0])
        return exits, marks, np.asarray(marks.irregular) | np.asarray(starts_ill)

    @cached_property
    def seeds(self) -> Seed:
        """Of each data set's bootstrap."""
        with computing("numpy"):
            return child_keys(seed_words(self.job.options.seed, 1, self.job.n), self.numbers)

    def estimate(self, statistic: Statistic) -> tuple[Parts, Status]:
        if not self.job.sweeps or self.for_sweeps[2].all():
            return programs.estimate(statistic, *self.general)
        exits, marks, irregular = self.for_sweeps
        swept = sweeps.estimate(statistic, exits, marks)
        if not irregular[: self.count].any():
            return swept
        # Each data set takes its own way, so that its neighbours in the batch do not matter.
        general = programs.estimate(statistic, *self.general)
        return tree_map(lambda a, b: np.where(irregular, a.T, b.T).T, general, swept)

    def add_to(self, totals: Totals, index: int) -> None:
        job, count, first, found, kept = self.job, self.count, self.numbers.start, {}, []
        # Chunks start on different methods, so that threads compile different programs.
        for method in np.roll(range(len(self.statistics)), index):
            found[method] = self.estimate(self.statistics[method])
            self.carry_on()
        for method, statistic in enumerate(self.statistics):
            values, status = found[method]
            reference = found[0][0] if method else None
            sums = programs.add_up(values, reference, self.centre, np.asarray(count))
            totals.sums[method, : len(MOMENTS)] += np.asarray(sums)[:, job.cells]
            flags = np.asarray(status)[:count]
            failed = flags & FitStatus.NOT_CONVERGED.value
            totals.fits[method] += np.count_nonzero([flags, failed], axis=1)
            kept.append(Kept(values, job.cells, min(count, job.n_kept - first)))
            for position in range(count if job.options.n_boot else 0):
                terms = self.interval_terms(statistic, position, len(values))
                totals.sums[method, len(MOMENTS) :] += terms
        if first < job.n_kept:
            totals.kept[first] = [run.on_host() for run in kept]

    def interval_terms(
        self, statistic: Statistic, position: int, n_curves: int
    ) -> Float[np.ndarray, "sum cell"]:
        """One data set's terms of `INTERVALS`, from the bootstrap that real data gets."""
        job, options, n_boot = self.job, self.job.options, self.job.options.n_boot or 0
        seed = self.seeds[position]
        data = programs.prepare(statistic, *self.general, np.asarray(position))
        task = Task(statistic, data, Resampler.of(job.n, job.capacity, seed, options.precision))
        size = min(plan_chunks(job.rows, _MEMORY).chunk_size, 1 << n_boot.bit_length())
        # Samples are small here, so the overhead of a call weighs.
        plan = Plan(size * (parts := min(n_boot // size + 1, 8)), workers=1, parts=parts)
        drawn = bootstrap(task, len(job.centre) // n_curves, n_boot, plan, self.carry_on)
        summary = summarise([drawn], n_curves, options)
        estimate, std_error, *ends = (column[job.cells] for column in summary[:4])
        # On the log scales, 1e-17 in place of 0 would give an interval from 0 to 1.
        estimate = estimate.round(14) if job.scale == "probability" else estimate
        columns = with_intervals(estimate, std_error, job.scale, options, ends)
        lower, upper, truth = columns["lower"], columns["upper"], job.centre[job.cells]
        # A standard error needs two replicates that are defined.
        exists = np.isfinite(estimate + std_error + lower + upper)
        slack = _ROUNDING[options.precision]
        covered = exists & (lower - slack <= truth) & (truth <= upper + slack)
        width = np.where(exists, upper - lower, 0)
        return np.stack([exists, covered, width, width**2])
