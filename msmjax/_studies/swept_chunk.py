"""The totals of a chunk of data sets whose methods all have a sweep."""

from collections.abc import Callable
from functools import cache, partial, reduce

import numpy as np
from jax import lax
from jaxtyping import Float

from msmjax._backend.active import Array, computing, xp
from msmjax._backend.programs import LEAN, REORDERED_SUMS, compiled, rehearse
from msmjax._backend.threads import on_host
from msmjax._core.paths import Paths
from msmjax._core.statistic import Status
from msmjax._studies import programs
from msmjax._studies.drawn_sample import Samples
from msmjax._studies.fast import marks, sweeps
from msmjax._studies.fast.side_by_side import logistic_in_each
from msmjax._studies.fast.sweeps import Swept
from msmjax._studies.job import Job, Placed
from msmjax._studies.programs import Number, data_seed, refuse_faults
from msmjax._studies.totals import MOMENTS, Kept, Totals, fit_terms, moment_terms

# A method's estimates, and the status of each of its fits.
Found = tuple[Swept, list[Status]]


def swept_totals(job: Job, placed: Placed, replicates: range, carry_on: Callable) -> Totals:
    totals, size = Totals.empty(job.n_cells), job.batch_size
    rehearse(
        lambda: _add_batch(job, placed, range(0), Totals.empty(job.n_cells)), (placed, job.n, size)
    )
    for offset in range(0, len(replicates), size):
        carry_on()
        _add_batch(job, placed, replicates[offset : offset + size], totals)
    return totals


def _add_batch(job: Job, placed: Placed, numbers: range, totals: Totals) -> None:
    (scenario, _, centres, _), first, count = placed, numbers.start, len(numbers)
    seed = data_seed(job.options.seed, job.n)
    paths = programs.draw(scenario, job.n, job.batch_size, seed, np.asarray(first))
    found, kept = _estimates(job, placed, paths, count), []
    for method, procedure in enumerate(job.procedures):
        (own, fits), cells = found[method], procedure.cells
        other = None if procedure.reference == method else found[procedure.reference][0]
        moments = _add_up(own, other, centres[method], np.asarray(count))
        totals.sums[method, : len(MOMENTS), : len(cells)] += np.asarray(moments).take(cells, axis=1)
        if fits:
            with computing("numpy"):
                totals.fits[method] += fit_terms(reduce(np.bitwise_or, on_host(fits))[:count])
        estimates = np.asarray(own).reshape(-1, job.batch_size).T
        kept.append(Kept([estimates], cells, min(count, job.n_kept - first), {}))
    if first < job.n_kept:
        totals.kept[first] = [run.on_host() for run in kept]


def _estimates(job: Job, placed: Placed, paths: Paths, count: int) -> list[Found]:
    statistics = [recipe.statistic for recipe in placed[1]]
    exits = marks.exits_of(paths, job.capacity)
    in_order, irregular = job.locator.marks(exits)

    def swept() -> list[Found]:
        logistic = cache(partial(logistic_in_each, exits))
        return [sweeps.estimate(x, in_order, exits, job.n, logistic) for x in statistics]

    if not irregular[:count].any():
        return swept()
    drawn, faults = programs.observe(paths, job.graph, job.capacity)
    refuse_faults(np.asarray(faults)[:count])
    samples, general = Samples(drawn, programs.sort(drawn), job.graph, placed[3]), []
    for statistic in statistics:
        parts, status = on_host(programs.estimate(statistic, samples))
        general.append((np.hstack(parts).T.reshape(5, *in_order.place[:, 1:].shape), [status]))
    if irregular.all():
        return general
    # Each data set takes its own way, so that its neighbours in the batch do not matter.
    return [
        (
            np.where(irregular, theirs, ours),
            [irregular * status, *(~irregular * x for x in on_host(fits))],
        )
        for (theirs, (status,)), (ours, fits) in zip(general, swept(), strict=True)
    ]


@compiled(LEAN | REORDERED_SUMS)
def _add_up(
    values: Swept, reference: Swept | None, centre: Float[Array, " cell"], count: Number
) -> Float[Array, "sum cell"]:
    """As `programs.add_up`, with the data sets on the last axis."""
    own, other = (
        x.reshape(len(centre), -1) for x in (values, values if reference is None else reference)
    )
    terms = moment_terms(own, other, centre[:, None], xp.arange(own.shape[1])[None] < count)
    return xp.stack(lax.reduce(terms, [0.0] * len(terms), lambda a, b: [*map(lax.add, a, b)], (1,)))
