"""A study's methods and sample sizes as jobs, and their run."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msmjax._backend.active import computing
from msmjax._backend.module import Tree
from msmjax._backend.threads import with_progress
from msmjax._core.sample import Sampling
from msmjax._core.statistic import Statistic
from msmjax._estimators.base import Estimator
from msmjax._estimators.gaps.base import GapEstimator
from msmjax._estimators.gaps.names import as_gap_estimator, gap_name_of
from msmjax._estimators.names import as_estimator, name_of, refusal
from msmjax._studies.checkpoint import Checkpoint, Describer
from msmjax._studies.executors import losses_explained, run_chunks, split
from msmjax._studies.job import Job, run_chunk
from msmjax._studies.programs import data_seed, draw_one
from msmjax._studies.totals import Totals
from msmjax.scenarios._base import Scenario, as_values, graph_of

# Fitting this many subjects of padding takes about as long as compiling an estimator.
_PADDING_WORTH_A_COMPILATION = 3_000_000
StudyMethod = Estimator | GapEstimator | Statistic
_OWN_PRESMOOTHERS = ("true_presmoother", "presmoother_family")
_OPTIONS = {
    False: ("presmooth", "ties", "denominator"),
    True: ("presmooth", "ties", "variant", "bandwidth"),
}


def _estimator(method: object, scenario: Scenario, gaps: bool) -> StudyMethod:
    """From a name or an estimator, or from a mapping with its `method` and its options."""
    if isinstance(method, Statistic):
        return method
    options: dict[str, Any] = dict(method) if isinstance(method, Mapping) else {"method": method}
    if "method" not in options or not set(options) <= {"method", *_OPTIONS[gaps]}:
        raise ValueError(
            f"{method!r} must have a method, and may have {', '.join(_OPTIONS[gaps])}."
        )
    presmooth = options.get("presmooth")
    if isinstance(presmooth, str) and presmooth in _OWN_PRESMOOTHERS:
        if not hasattr(scenario, presmooth):
            raise ValueError(f"{type(scenario).__name__} has no {presmooth}. Use a fitted one.")
        presmooth = getattr(scenario, presmooth)()
    options["presmooth"] = presmooth
    return as_gap_estimator(**options) if gaps else as_estimator(**options)


def named_methods(
    methods: object, scenario: Scenario, sampling: Sampling, *, gaps: bool
) -> dict[str, StudyMethod]:
    """The estimators by the names that the result shows."""
    graph, make = graph_of(scenario), partial(_estimator, scenario=scenario, gaps=gaps)
    if isinstance(methods, Mapping):
        found = {str(label): make(method) for label, method in methods.items()}
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        each = list(map(make, listed))
        found = {gap_name_of(x) if isinstance(x, GapEstimator) else name_of(x): x for x in each}
        if len(found) < len(listed):
            raise ValueError(
                "Two methods have the same name. Name them yourself: methods={'a': ..., 'b': ...}."
            )
    if not found:
        raise ValueError("methods is empty. Give at least one.")
    objection = methodcaller("objection", graph, sampling)
    for label, estimator in found.items():
        if isinstance(estimator, GapEstimator) and (reason := estimator.objection(graph, sampling)):
            raise ValueError(f"Method {label!r} {reason}.")
        if isinstance(estimator, Estimator) and (reason := refusal(estimator, objection)):
            raise ValueError(reason)
    return {label: portable(as_values(estimator)) for label, estimator in found.items()}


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
    with computing():
        paths = draw_one(job.scenario, job.n, data_seed(job.options.seed, job.n), np.asarray(0))[0]
    totals = run_chunk(replace(job, options=replace(job.options, n_boot=None)), 0, range(1))
    parts = [*jax.tree.leaves(paths), job.centre[job.cells], *totals.of("error")]
    flat = [np.asarray(part, float).ravel() for part in parts]
    return [float(np.abs(part[np.isfinite(part)]).sum()) for part in flat]


def open_checkpoint(folder: str | os.PathLike[str], study: dict, job: Job) -> Checkpoint:
    describe = Describer()
    plain = {key: describe(value) for key, value in study.items() if value is not None}
    # A folder that is itself called ~ may hold a study that was begun.
    place = Path(folder if os.path.isdir(folder) else os.path.expanduser(folder))
    return Checkpoint(place, plain, _probe(job) if describe.saw_code else [])


def run_jobs(
    jobs: Sequence[Job], replicates: int, executor: Any, checkpoint: Checkpoint | None
) -> list[Totals]:
    totals = {job.n: Totals.empty(len(job.statistics), job.n_cells) for job in jobs}
    with losses_explained(executor, None if checkpoint is None else checkpoint.folder):
        chunks = []
        for job in jobs:
            missing = [range(replicates)]
            if checkpoint is not None:
                missing = checkpoint.restore(job, replicates, totals[job.n])
            chunks += split(job, missing, executor)
        with closing(run_chunks(chunks, executor)) as finished:  # type: ignore[type-var]
            for (job, numbers), found in with_progress(finished, len(chunks), "study"):
                if checkpoint is not None:
                    checkpoint.save(job, numbers, found)
                totals[job.n].add(found)
    return list(totals.values())
