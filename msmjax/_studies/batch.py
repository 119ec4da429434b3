"""The work on one chunk of a job's replicates, a batch of data sets at a time."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import cached_property
from operator import itemgetter

import jax
import numpy as np

from msmjax._backend.active import computing, on_accelerator
from msmjax._backend.module import tree_map
from msmjax._backend.primitives import updated
from msmjax._backend.streams import Seed, child_keys
from msmjax._backend.threads import on_host
from msmjax._core.paths import Paths
from msmjax._core.statistic import Status
from msmjax._studies import programs, uncertainty
from msmjax._studies.device_chunk import device_totals
from msmjax._studies.drawn_sample import Samples
from msmjax._studies.fast import partial_likelihood
from msmjax._studies.job import Job, Placed, on_device
from msmjax._studies.procedure import Procedure, Recipe
from msmjax._studies.programs import Parts, data_seed, refuse_faults
from msmjax._studies.swept_chunk import swept_totals
from msmjax._studies.totals import (
    MOMENTS,
    Columns,
    Kept,
    Totals,
    fit_terms,
    moment_terms,
    uncertainty_terms,
)

_ODD_AT_ONCE = 8


def run_chunk(
    job: Job, index: int, replicates: range, cancelled: threading.Event | None = None
) -> Totals:
    """The totals of these replicates. On a CPU, `index` chooses the device."""

    def carry_on() -> None:
        if cancelled is not None and cancelled.is_set():
            raise CancelledError

    with computing():
        if on_accelerator():
            return device_totals(job, replicates, carry_on)
    placed, size, devices = on_device(job, index), job.batch_size, jax.local_devices()
    totals = Totals.empty(job.n_cells)
    with computing(), jax.default_device(devices[index % len(devices)]):
        if job.sweeps:
            return swept_totals(job, placed, replicates, carry_on)
        for offset in range(0, len(replicates), size):
            carry_on()
            _Batch(job, placed, replicates[offset : offset + size], carry_on).add_to(totals, index)
    return totals


class _Batch:
    """The data sets of one device call, put in order when a form is first asked for."""

    def __init__(self, job: Job, placed: Placed, numbers: range, carry_on: Callable) -> None:
        self.job, self.numbers, self.count, self.carry_on = job, numbers, len(numbers), carry_on
        scenario, self.recipes, self.centres, self.present = placed
        first, seed = np.asarray(numbers.start), data_seed(job.options.seed, job.n)
        self.paths = programs.draw(scenario, job.n, job.batch_size, seed, first)

    def samples(self, paths: Paths) -> Samples:
        drawn, faults = programs.observe(paths, self.job.graph, self.job.capacity)
        refuse_faults(np.asarray(faults)[: self.count])
        return Samples(drawn, programs.sort(drawn), self.job.graph, self.present)

    @cached_property
    def general(self) -> Samples:
        return self.samples(self.paths)

    def seeds(self, procedure: Procedure) -> Seed:
        """Of each data set's bootstrap."""
        job, numbers = self.job, self.numbers.start + np.arange(self.job.batch_size)
        with computing("numpy"):
            return child_keys(procedure.stream(job.options.seed, job.n), numbers)

    def analyse(self, method: int) -> tuple[Parts | Columns, Status]:
        """Bare estimates, which may be many, stay on the device."""
        procedure, recipe = self.job.procedures[method], self.recipes[method]
        if procedure.is_plain:
            return programs.estimate(recipe.statistic, self.general)
        for coding in procedure.recipe.codings.values():
            coding.refuse_unlisted(self.paths.covariates, self.numbers, self.job.n)
        if procedure.options.se == "bootstrap":
            seeds = self.seeds(procedure)
            return uncertainty.bootstrapped(procedure, recipe, self.general, seeds, self.carry_on)
        if self.job.side_by_side[method]:
            found = self.side_by_side(procedure, recipe)
        else:
            found = uncertainty.analysed(recipe, self.general, procedure.options)
        with computing("numpy"):
            return uncertainty.columns_of(procedure.rules, found)

    def side_by_side(self, procedure: Procedure, recipe: Recipe) -> uncertainty.Found:
        what = procedure, recipe, self.paths, self.job.graph, self.count
        found, irregular = partial_likelihood.analyse(*what)
        # A few at a time, so that one odd data set does not slow down its whole batch.
        odd = np.flatnonzero(irregular[: self.count])
        for first in range(0, len(odd), _ODD_AT_ONCE):
            chosen = np.resize(odd[first : first + _ODD_AT_ONCE], _ODD_AT_ONCE)
            samples = self.samples(tree_map(itemgetter(chosen), on_host(self.paths)))
            again = uncertainty.analysed(recipe, samples, procedure.options)
            with computing("numpy"):
                found = tree_map(lambda x, y, at=chosen: updated(x, at, "set", y), found, again)
        return found

    def add_to(self, totals: Totals, index: int) -> None:
        job, count, first, found = self.job, self.count, self.numbers.start, {}
        # Chunks start on different methods, so that threads compile different programs.
        for method in np.roll(range(len(job.procedures)), index):
            found[method] = self.analyse(method)
            self.carry_on()
        values = [found[method][0] for method in range(len(found))]
        kept = [
            Kept.of(x, count) if isinstance(x, dict) else Kept(x, procedure.cells, count, {})
            for x, procedure in zip(values, job.procedures, strict=True)
        ]
        for method, procedure in enumerate(job.procedures):
            own, other = values[method], values[procedure.reference]
            sums = totals.sums[method, :, : len(procedure.cells)]
            truth = procedure.rules.truth
            if isinstance(own, list) and isinstance(other, list) and self.are_alike(method):
                reference = None if own is other else other
                moments = programs.add_up(own, reference, self.centres[method], np.asarray(count))
                sums[: len(MOMENTS)] += np.asarray(moments)[:, procedure.cells]
            else:
                ours, theirs = (kept[k].column("estimate").T for k in (method, procedure.reference))
                with computing("numpy"):
                    powers = moment_terms(ours, theirs, truth, np.array(True))
                sums[: len(MOMENTS)] += np.sum(powers, axis=1)
            with computing("numpy"):
                more = uncertainty_terms(own, procedure.rules) if isinstance(own, dict) else {}
                totals.fits[method] += fit_terms(np.asarray(found[method][1])[:count])
            for name, terms in more.items():
                totals.of(name)[method, : len(truth)] += terms[:count].sum(axis=0)
        if (n_kept := min(count, job.n_kept - first)) > 0:
            runs = kept if job.keeps_uncertainty else [x._replace(uncertainty={}) for x in kept]
            totals.kept[first] = [run._replace(n_data=n_kept).on_host() for run in runs]

    def are_alike(self, method: int) -> bool:
        """Whether a statistic has its cells where its reference has them."""
        own = self.job.procedures[method]
        other = self.job.procedures[own.reference]
        return own.cells is other.cells
