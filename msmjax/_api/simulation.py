"""Simulated data: one data set, or a study over many."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, get_args

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmjax._backend.active import computing
from msmjax._backend.jax_keys import key_of
from msmjax._backend.module import tree_map
from msmjax._backend.programs import compiled
from msmjax._base import limits
from msmjax._base.checks import check_choice, check_integer
from msmjax._base.choices import Kernel, Precision, Transform
from msmjax._core.paths import Paths
from msmjax._core.sample import Sampling
from msmjax._core.statistic import Statistic
from msmjax._data.histories import Histories, Stays
from msmjax._data.keywords import checks_keywords
from msmjax._estimators.gaps.names import GapMethod
from msmjax._estimators.names import Method
from msmjax._inference.conditioning import given_values
from msmjax._inference.options import Options
from msmjax._results.study import Study
from msmjax._results.study_statistics import Outcome
from msmjax._studies import jobs
from msmjax._studies.cells import conditional, gap_cells, own_cells, transition_cells
from msmjax._studies.executors import check_executor
from msmjax._studies.fast import sweeps
from msmjax._studies.job import Job
from msmjax._studies.programs import data_seed, draw_one, refuse_faults
from msmjax.scenarios._base import Scenario, as_scenario, as_values, checked_draw, graph_of

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client
MethodChoice = Method | GapMethod | Statistic | Mapping[str, object]
_MOST_KEPT, _LEAST_KEPT, _KEPT_VALUES = 1000, 40, 4_000_000
_MOST_VALUES_AT_ONCE = 250_000_000


@compiled()
def _draw(scenario: Scenario, n: int) -> Paths:
    return checked_draw(scenario, key_of(data_seed(0, n)), n)


def drawn_shapes(scenario: Scenario, n: int) -> Paths:
    """The shapes of a draw, which is refused if it is absurdly large."""
    with jax.enable_x64(True):
        # A compiled program remembers what it has traced.
        shapes = jax.eval_shape(lambda: _draw(scenario, n))
    if shapes.times.size > 2 * limits.MAX_ROWS:
        raise ValueError(
            f"n={n:,} with {len(shapes.times)} moves each is more than {2 * limits.MAX_ROWS:,} "
            "times in one data set. Lower n or max_moves."
        )
    return shapes


@checks_keywords
def simulate(
    scenario: Scenario | Callable[..., Paths], *, n: int, seed: int = 0, replicate: int = 0
) -> Histories:
    """Draw one data set.

    Args:
        scenario: One of `msmjax.scenarios`, your own subclass of `Scenario`, or a function
            `draw(key, n)` that returns the `Paths` of an illness-death model.
        n: The number of subjects.
        seed: The same seed gives the same data.
        replicate: Which data set of `run_study` with this seed and n, counted from 0.

    Example:
        >>> import msmjax as msm
        >>> scenario = msm.scenarios.CopulaIllnessDeath(censoring=msm.scenarios.Uniform(0, 4))
        >>> len(msm.simulate(scenario, n=200, seed=1))
        200
    """
    scenario = as_values(as_scenario(scenario))
    graph = graph_of(scenario)
    check_integer("n", n, 1, limits.MAX_ROWS)
    check_integer("seed", seed, 0)
    check_integer("replicate", replicate, 0, limits.MAX_REPLICATES)
    if n > 10_000:
        drawn_shapes(scenario, int(n))
    with jax.enable_x64(True):
        drawn = draw_one(scenario, int(n), data_seed(seed, n), np.asarray(replicate))
    paths, steps, faults = tree_map(np.array, drawn)
    refuse_faults(faults)
    at = subject, _ = np.nonzero(steps.present.T)
    source, target = (field.T[at].astype(int) for field in (steps.source, steps.target))
    records = Stays(subject, steps.entry.T[at], steps.exit.T[at], source, target)
    covariates = pd.DataFrame(paths.covariates, index=pd.RangeIndex(n))
    varying, ids = pd.DataFrame(index=pd.RangeIndex(len(subject))), np.arange(1, n + 1)
    states = tuple(scenario.states)
    return Histories(states, graph.edges, records, ids, covariates, varying, paths.truncation)


def _sizes(n: int | Sequence[int]) -> list[int]:
    sizes: list = list(n) if isinstance(n, list | tuple | range | np.ndarray) else [n]
    for size in sizes or [n]:
        check_integer("n", size, 1, limits.MAX_ROWS)
    return sorted({int(size) for size in sizes})


def _refuse_large(what: str, values: float, fix: str) -> None:
    if values > _MOST_VALUES_AT_ONCE:
        raise ValueError(f"{what} would take {values * 8e-9:,.0f} GB at once. {fix}")


@checks_keywords
def run_study(
    scenario: Scenario | Callable[..., Paths],
    *,
    methods: MethodChoice | Sequence[MethodChoice] | Mapping[str, MethodChoice],
    n: int | Sequence[int],
    s: ArrayLike | None = None,
    times: ArrayLike | None = None,
    horizon: float | None = None,
    step: float | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    given: Mapping[str, ArrayLike] | None = None,
    kernel: Kernel = "gaussian",
    bandwidth: float | None = None,
    local_linear: bool = False,
    replicates: int = 1000,
    seed: int = 0,
    n_boot: int | None = None,
    ci: Literal["percentile", "basic", Transform] = "percentile",
    level: float = 0.95,
    executor: "Executor | Client | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    precision: Precision = "float64",
) -> Study:
    """Compare estimators with the truth over many simulated data sets; all see the same ones.

    Args:
        scenario: As for `simulate`.
        methods: A list of names or estimators, or a mapping from your own labels to them.
            Efficiency is relative to the first. One with options is an estimator, or a mapping
            such as {"method": "paj", "presmooth": "probit"}. Instances of your own `Statistic` are
            methods too, and need no s or times.
        n: One or several sample sizes.
        s: One or several starting times; by default 0.
        times: The values of t; each s takes those from s on. Or else give
        horizon: the last t, and
        step: the spacing of t from each s, by default horizon / 80.
        x: With `y`, and in place of s and t: study the distribution of two gap times on this grid.
        y: The values of the second gap.
        given: A covariate of the scenario and values to condition on, such as {"z": [0.2, 0.8]}.
        kernel: For `given`, as in `transition_probabilities`.
        bandwidth: For `given`; by default each data set's own direct plug-in.
        local_linear: For `given`: local linear weights.
        replicates: The number of data sets of each size.
        seed: Data set k depends on the seed, on n and on k alone.
        n_boot: Resample each data set this often, for the coverage and width of its limits.
        ci: "percentile", "basic", or "linear", "log", "log-log" or "cloglog" from the bootstrap
            standard error.
        level: Of those limits, and of the oscillation limits.
        executor: A Dask client or a `concurrent.futures` executor; by default all local devices.
        checkpoint: A folder that keeps finished chunks, to resume or to extend the study.
        chunk_size: The data sets in one unit of work. Results do not depend on it.
        precision: "float32" fits in single precision; draws, order and sums stay in float64.

    Example:
        >>> import msmjax as msm
        >>> scenario = msm.scenarios.LatentTimes(censoring=msm.scenarios.Uniform(0, 4))
        >>> study = msm.run_study(scenario, methods=["aj"], n=50, horizon=2, replicates=100)
        >>> len(study.integrated())  # P11, P12, P13, P22 and P23
        5
    """
    scenario = jobs.portable(as_values(as_scenario(scenario)))
    graph, sizes, gaps = graph_of(scenario), _sizes(n), x is not None or y is not None
    check_integer("replicates", replicates, 2, limits.MAX_REPLICATES)
    check_choice("ci", ci, ("percentile", "basic", *get_args(Transform)))
    check_executor(executor)
    options = Options.of(locals())
    n_given = len(given_values(options))
    if gaps and any(value is not None for value in (s, times, horizon, step)):
        raise ValueError("x and y ask for gap times, and s and t for P(s, t). Give one of the two.")
    if ci != "percentile" and n_boot is None:
        raise ValueError(f"ci={ci!r} only applies together with n_boot.")

    shapes = drawn_shapes(scenario, sizes[-1])
    sampling: Sampling = "complete" if shapes.truncation is None else "truncated"
    named = jobs.named_methods(methods, scenario, sampling, gaps=gaps)
    if own := [method for method in named.values() if isinstance(method, Statistic)]:
        if len(own) < len(named) or gaps or any(x is not None for x in (s, times, horizon, step)):
            raise ValueError(
                "A statistic holds its own options. Give only statistics as methods, and leave "
                "out s, times, horizon, step, x and y."
            )
        with computing():
            cells = own_cells(scenario, own, simulate(scenario, n=sizes[0], seed=seed).sample)
    else:
        cells = (
            gap_cells(scenario, x, y)
            if gaps
            else transition_cells(scenario, s, times, horizon, step)
        )
    if given is not None:
        cells = conditional(cells, options, shapes.covariates)
    n_cells = len(cells.index)
    n_kept = min(max(_KEPT_VALUES // n_cells, _LEAST_KEPT), _MOST_KEPT)
    _refuse_large("The results", n_cells * len(sizes) * len(named) * n_kept, "Split the study.")
    _refuse_large("One bootstrap", n_cells * (n_boot or 0), "Lower n_boot or ask for fewer times.")
    per_data_set = shapes.times.size * cells.passes
    _refuse_large("One data set", per_data_set, "Lower n, or the values of s or given.")
    if n_boot:
        options = options.resolved(scale=cells.scale, has_formula=False, weighted=False)
    with computing():
        truth, statistics = cells.truth(), list(map(cells.statistic, named.values()))
    centre = np.zeros(cells.size)
    centre[cells.index] = 0 if truth is None else np.nan_to_num(truth)

    def job(size: int, capacity: int) -> Job:
        rows = max(capacity * len(shapes.times) * cells.passes, cells.size // 2)
        swept = sampling == "complete" and sweeps.suits(statistics, graph, options, capacity)
        what = scenario, graph, statistics, centre, cells.scale, options
        return Job(*what, size, capacity, cells.index, n_kept, rows, swept)

    work = list(map(job, sizes, jobs.capacities(sizes, replicates * n_given * (1 + (n_boot or 0)))))
    store = None
    if checkpoint is not None:
        study = {"scenario": scenario, "methods": list(named.items()), "n": sizes, "seed": seed}
        study |= {**cells.asked, "precision": precision}
        study |= {"n_boot": n_boot, "ci": ci, "level": level} if n_boot else {}
        store = jobs.open_checkpoint(checkpoint, study, work[0])
    totals = jobs.run_jobs(work, int(replicates), executor, store)

    truth = np.full(n_cells, np.nan) if truth is None else truth
    outcomes = [Outcome(*each, truth, replicates) for each in zip(sizes, totals, strict=True)]
    about = f"{type(scenario).__name__}: {replicates:,} data sets of each size, seed {seed}"
    boot = f"{100 * level:g}% {ci} limits from {n_boot:,} bootstrap replicates" if n_boot else None
    title = "Simulation study of " + cells.title
    rows = cells.labels, cells.axis, cells.width
    return Study(title, about, boot, list(named), *rows, outcomes, level)
