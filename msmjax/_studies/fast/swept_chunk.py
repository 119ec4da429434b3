"""The totals of a chunk of data sets whose methods all have a sweep."""

from collections.abc import Callable

import numpy as np

from msmjax._backend.module import tree_map
from msmjax._core.paths import Paths
from msmjax._core.statistic import FitStatus, Status
from msmjax._studies import programs
from msmjax._studies.drawn_sample import Samples
from msmjax._studies.fast import sweeps
from msmjax._studies.job import Job, Placed
from msmjax._studies.programs import Parts, data_seed, refuse_faults
from msmjax._studies.totals import MOMENTS, Kept, Totals


def swept_totals(job: Job, placed: Placed, replicates: range, carry_on: Callable) -> Totals:
    totals, seed = Totals.empty(job.n_cells), data_seed(job.options.seed, job.n)
    for first in replicates[:: job.batch_size]:
        carry_on()
        count = min(job.batch_size, replicates.stop - first)
        paths = programs.draw(placed[0], job.n, job.batch_size, seed, np.asarray(first))
        found, kept = _estimates(job, placed, paths, count), []
        for method, (procedure, (own, status)) in enumerate(
            zip(job.procedures, found, strict=True)
        ):
            other = None if procedure.reference == method else found[procedure.reference][0]
            moments = programs.add_up(own, other, placed[2][method], np.asarray(count))
            cells, flags = procedure.cells, np.asarray(status)[:count]
            totals.sums[method, : len(MOMENTS), : len(cells)] += np.asarray(moments)[:, cells]
            failed = flags & FitStatus.NOT_CONVERGED.value
            totals.fits[method] += np.count_nonzero([flags, failed], axis=1)
            kept.append(Kept(own, cells, min(count, job.n_kept - first), {}))
        if first < job.n_kept:
            totals.kept[first] = [run.on_host() for run in kept]
    return totals


def _estimates(job: Job, placed: Placed, paths: Paths, count: int) -> list[tuple[Parts, Status]]:
    statistics = [recipe.statistic for recipe in placed[1]]
    exits, faults, starts_ill = sweeps.observe(paths, job.capacity)
    refuse_faults(np.asarray(faults)[:count])
    marks = sweeps.sort(exits, job.procedures[0].statistic)
    irregular = np.asarray(marks.irregular) | np.asarray(starts_ill)
    if not irregular[:count].any():
        return [sweeps.estimate(x, exits, marks) for x in statistics]
    drawn = programs.observe(paths, job.graph, job.capacity)[0]
    samples = Samples(drawn, programs.sort(drawn), job.graph, placed[3])
    general = [programs.estimate(x, samples) for x in statistics]
    if irregular.all():
        return general
    # Each data set takes its own way, so that its neighbours in the batch do not matter.
    swept = [sweeps.estimate(x, exits, marks) for x in statistics]
    return tree_map(lambda a, b: np.where(irregular, a.T, b.T).T, general, swept)
