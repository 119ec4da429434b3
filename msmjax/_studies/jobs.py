"""The run of a study's jobs, one for each scenario and sample size."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msmjax._backend import devices
from msmjax._backend.active import computing
from msmjax._backend.module import Tree
from msmjax._backend.threads import with_progress
from msmjax._inference.options import Options
from msmjax._studies.batch import run_chunk
from msmjax._studies.checkpoint import Checkpoint, Describer
from msmjax._studies.executors import losses_explained, run_chunks, split
from msmjax._studies.job import Job
from msmjax._studies.programs import data_seed, draw_one
from msmjax._studies.totals import Totals

# Fitting this many subjects of padding takes about as long as compiling an estimator.
_PADDING_WORTH_A_COMPILATION = 3_000_000


def capacities(sizes: Sequence[int], fits_per_size: int) -> list[int]:
    """Each of the ascending sizes, or a larger one whose compiled programs it can share."""
    shared = [sizes[-1]]
    for n in sizes[-2::-1]:
        cheap = (shared[-1] - n) * fits_per_size <= _PADDING_WORTH_A_COMPILATION
        shared.append(shared[-1] if cheap else n)
    return shared[::-1]


def portable(tree: Tree) -> Tree:
    """Without x64, a worker would unpickle JAX's own arrays as float32."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def _probe(job: Job) -> list[float | None]:
    """A few numbers that change when a user's draw, truth or estimator does."""
    with computing(), devices.planning():
        paths = draw_one(job.scenario, job.n, data_seed(job.options.seed, job.n), np.asarray(0))[0]
    bare = [replace(x, options=Options(se=None)) for x in job.procedures]
    totals = run_chunk(replace(job, procedures=bare), 0, range(1))
    truths = [x.centre[x.cells] for k, x in enumerate(bare) if x.reference == k]
    parts = [*jax.tree.leaves(paths), *truths, *totals.of("error")]
    flat = [np.asarray(part, float).ravel() for part in parts]
    return [float(np.abs(part[np.isfinite(part)]).sum()) for part in flat]


def open_checkpoint(folder: Path, study: dict, job: Job) -> Checkpoint:
    describe = Describer()
    plain = {key: describe(value) for key, value in study.items() if value is not None}
    return Checkpoint(folder, plain, _probe(job) if describe.saw_code else [])


def run_jobs(
    scenarios: Sequence[Sequence[Job]],
    replicates: int,
    executor: Any,
    checkpoints: Sequence[Checkpoint | None],
) -> list[dict[int, Totals]]:
    """The totals of each scenario by sample size. All their chunks share one queue."""
    store = {job.token: x for own, x in zip(scenarios, checkpoints, strict=True) for job in own}
    jobs = [job for own in scenarios for job in own]
    totals = {job.token: Totals.empty(job.n_cells) for job in jobs}
    shown = checkpoints[0].folder if checkpoints[0] else None
    with losses_explained(executor, shown.parent if shown and len(checkpoints) > 1 else shown):
        chunks = []
        for job in jobs:
            missing = [range(replicates)]
            if checkpoint := store[job.token]:
                missing = checkpoint.restore(job, replicates, totals[job.token])
            chunks += split(job, missing, executor)
        with closing(run_chunks(chunks, executor)) as finished:  # type: ignore[type-var]
            for (job, numbers), found in with_progress(finished, len(chunks), "study"):
                if checkpoint := store[job.token]:
                    checkpoint.save(job, numbers, found)
                totals[job.token].add(found)
    return [{job.n: totals[job.token] for job in own} for own in scenarios]
