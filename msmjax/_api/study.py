"""`run_study`."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msmjax._api.simulate import drawn_shapes
from msmjax._base import limits
from msmjax._base.choices import check_choice, check_integer
from msmjax._data.keywords import checks_keywords
from msmjax._inference.conditioning import given_values
from msmjax._inference.options import Options
from msmjax._results.study import Study
from msmjax._results.study_statistics import Outcome
from msmjax._studies import jobs
from msmjax._studies.cells import conditional, gap_cells, transition_cells
from msmjax._studies.executors import check_executor
from msmjax._studies.fast import sweeping
from msmjax._studies.intervals import KINDS, BootstrapLimits
from msmjax._studies.job import Design, Job
from msmjax._studies.programs import Fit
from msmjax.scenarios._base import Scenario, as_scenario, as_values, graph_of

_MOST_KEPT, _LEAST_KEPT, _KEPT_VALUES = 1000, 40, 4_000_000
_MOST_VALUES_AT_ONCE = 250_000_000


def _sizes(n: Any) -> list[int]:
    sizes = list(n) if isinstance(n, list | tuple | range | np.ndarray) else [n]
    for size in sizes or [n]:
        check_integer("n", size, 1, limits.MAX_ROWS)
    return sorted({int(size) for size in sizes})


def _refuse_large(what: str, values: float, fix: str) -> None:
    if values > _MOST_VALUES_AT_ONCE:
        raise ValueError(f"{what} would take {values * 8e-9:,.0f} GB at once. {fix}")


@checks_keywords
def run_study(
    scenario: Scenario | Callable[..., Any],
    *,
    methods: Any,
    n: int | Sequence[int],
    s: ArrayLike | None = None,
    times: ArrayLike | None = None,
    horizon: float | None = None,
    step: float | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    given: Mapping[str, ArrayLike] | None = None,
    kernel: str = "gaussian",
    bandwidth: float | None = None,
    local_linear: bool = False,
    replicates: int = 1000,
    seed: int = 0,
    n_boot: int | None = None,
    ci: str = "percentile",
    level: float = 0.95,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    precision: str = "float64",
) -> Study:
    """Compare estimators with the truth over many simulated data sets; all see the same ones.

    Args:
        scenario: As for `simulate`.
        methods: A list of names or estimators, or a mapping from your own labels to them.
            Efficiency is relative to the first. One with options is an estimator, or a mapping
            such as {"method": "paj", "presmooth": "probit"}.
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
    scenario = jobs.on_host(as_values(as_scenario(scenario)))
    graph, sizes, gaps = graph_of(scenario), _sizes(n), x is not None or y is not None
    check_integer("replicates", replicates, 2, limits.MAX_REPLICATES)
    check_choice("ci", ci, KINDS)
    check_executor(executor)
    options = Options(
        given=given,
        kernel=kernel,
        bandwidth=bandwidth,
        local_linear=local_linear,
        level=level,
        n_boot=n_boot,
        seed=seed,
        chunk_size=chunk_size,
        precision=precision,
    )
    n_given = len(given_values(options))
    if gaps and any(value is not None for value in (s, times, horizon, step)):
        raise ValueError("x and y ask for gap times, and s and t for P(s, t). Give one of the two.")
    if ci != "percentile" and n_boot is None:
        raise ValueError(f"ci={ci!r} only applies together with n_boot.")

    shapes = drawn_shapes(scenario, sizes[-1])
    sampling: Any = "complete" if shapes.truncation is None else "truncated"
    named = jobs.named_methods(methods, scenario, sampling, gaps=gaps)
    cells = (
        gap_cells(scenario, x, y) if gaps else transition_cells(scenario, s, times, horizon, step)
    )
    curves = n_given * (1 if gaps else len(cells.target.table))
    if given is not None:
        cells = conditional(cells, options, shapes.covariates)
    n_cells = len(cells.index)
    n_kept = min(max(_KEPT_VALUES // n_cells, _LEAST_KEPT), _MOST_KEPT)
    _refuse_large("The results", n_cells * len(sizes) * len(named) * n_kept, "Split the study.")
    _refuse_large("One bootstrap", n_cells * (n_boot or 0), "Lower n_boot or ask for fewer times.")
    _refuse_large(
        "One data set", shapes.times.size * curves, "Lower n, or the values of s or given."
    )
    truth = cells.truth()
    centre = np.zeros(cells.size)
    centre[cells.index] = 0 if truth is None else np.nan_to_num(truth)

    def job(size: int, capacity: int) -> Job:
        real: Any = np.asarray(size)
        fits = [Fit(cells.target, method, real, graph, precision) for method in named.values()]
        design = Design(scenario, fits, centre)
        rows = max(capacity * len(shapes.times) * curves, cells.size // 2)
        sweeps = sampling == "complete" and not n_boot and sweeping.suits(fits, capacity)
        how = chunk_size, n_boot, BootstrapLimits(ci, level), sweeps
        return Job(design, size, capacity, seed, cells.index, n_kept, rows, *how)

    work = list(map(job, sizes, jobs.capacities(sizes, replicates * n_given * (1 + (n_boot or 0)))))
    store = None
    if checkpoint is not None:
        study = {"scenario": scenario, "methods": list(named.items()), "n": sizes, "seed": seed}
        study |= cells.question | {"precision": precision}
        study |= {"n_boot": n_boot, "ci": ci, "level": level} if n_boot else {}
        store = jobs.open_checkpoint(checkpoint, study, work[0])
    totals = jobs.run_jobs(work, int(replicates), executor, store)

    truth = np.full(n_cells, np.nan) if truth is None else truth
    outcomes = [
        Outcome(size, found, truth, replicates) for size, found in zip(sizes, totals, strict=True)
    ]
    about = f"{type(scenario).__name__}: {replicates:,} data sets of each size, seed {seed}"
    boot = f"{100 * level:g}% {ci} limits from {n_boot:,} bootstrap replicates" if n_boot else None
    title = "Simulation study of " + ("two gap times" if gaps else "transition probabilities")
    return Study(
        title, about, boot, list(named), cells.labels, cells.axis, cells.width, outcomes, level
    )
