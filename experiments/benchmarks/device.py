"""What can be measured of an accelerator's path without one: its transfers, and its depth."""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, partial
from importlib.metadata import version

import msmjax as msm
from experiments.benchmarks.data import cohort
from experiments.benchmarks.depth import depth_of, steps_of
from experiments.benchmarks.harness import output_of
from experiments.benchmarks.tables import markdown
from experiments.benchmarks.transfers import transfers
from msmjax import scenarios
from msmjax._backend.active import as_accelerator

_TIMES = [k / 10 for k in range(6, 26)]
_SIZES = (1000, 10_000, 100_000)
_FEW_SUBJECTS = 30
_REPLICATES = 1000
# Transfers are counted for so many replicates, and for twice as many. A study of bare estimates
# keeps those of the first 1000 data sets, and a study of analyses keeps more.
_COUNTED = {"bootstrap of `aj`": 250, "study of `aj`": 1000, "study of `cox`": 64}
_REGRESSION = scenarios.CoxMarkov(
    {(1, 2): 1, (1, 3): 0.5, (2, 3): 1}, {(1, 2): -0.5}, censoring=scenarios.Uniform(0, 4)
)


@cache
def _cohort(n: int) -> msm.Histories:
    return msm.read(cohort(n))


def _bootstrap(method: str, n: int, replicates: int) -> None:
    options = {"n_boot": replicates, "backend": "jax"}
    msm.transition_probabilities(_cohort(n), method=method, s=0.5, times=_TIMES, **options)


def _study(n: int, replicates: int) -> None:
    scenario = scenarios.Markov(
        {(1, 2): 1, (1, 3): 0.5, (2, 3): 1}, censoring=scenarios.Uniform(0, 4)
    )
    msm.run_study(scenario, methods=["aj"], n=n, s=0.5, times=_TIMES, replicates=replicates)


def _cox_study(n: int, replicates: int) -> None:
    msm.run_study(_REGRESSION, methods=[msm.Analysis(msm.cox, "x")], n=n, replicates=replicates)


Work = Callable[[int, int], None]
_WORK: dict[str, Work] = {
    "bootstrap of `aj`": partial(_bootstrap, "aj"),
    "bootstrap of `paj`": partial(_bootstrap, "paj"),
    "study of `aj`": _study,
    "study of `cox`": _cox_study,
}


def _bytes_per_replicate(work: Work, path: Callable, counts: tuple[int, ...]) -> list[str]:
    """From the last two counts of replicates."""
    seen = []
    for replicates in counts:
        with path(), transfers() as moved:
            work(_FEW_SUBJECTS, replicates)
        seen.append(moved)
    (few, many), more = seen[-2:], counts[-1] - counts[-2]
    added = many.to_device - few.to_device, many.to_host - few.to_host
    in_all = f"{many.to_device:,} and {many.to_host:,} for {counts[-1]:,}"
    return [*(f"{x / more:,.0f}" for x in added), in_all]


def _depth(work: Work, n: int, form: str = "cuda") -> tuple[int, int]:
    """Of its programs one after another, and the most calls that any of them gets."""
    steps, depths = steps_of(partial(work, n, _REPLICATES), form), dict[str, int]()
    for step in steps:
        depths[step.name] = max(depths.get(step.name, 0), depth_of(step.program))
    return sum(depths.values()), max(step.calls for step in steps)


def _transfers() -> str:
    rows = []
    for name, count in _COUNTED.items():
        # A CPU's first call also moves arrays with which programs are compiled ahead.
        on_cpu = _bytes_per_replicate(_WORK[name], nullcontext, (4096, 4096, 8192))[:2]
        forced = _bytes_per_replicate(_WORK[name], as_accelerator, (count, 2 * count))
        rows.append([name, *on_cpu, *forced])
    paths = (f"{path}: {way}" for path in ("CPU", "accelerator") for way in ("in", "out"))
    return (
        f"No GPU was used. For n = {_FEW_SUBJECTS} and {len(_TIMES)} times, these are the bytes "
        "that one more replicate moves into the device and out of it. What still leaves an "
        "accelerator is the rows of `estimates()`, for as long as the study keeps them.\n\n"
    ) + markdown(["work", *paths, "accelerator: in and out in all"], rows)


def _depths() -> str:
    rows = []
    for name, work in _WORK.items():
        each = (f"{depth:,} ({calls})" for depth, calls in (_depth(work, n) for n in _SIZES))
        rows.append([name, *each, f"{_depth(work, _SIZES[-1], 'cpu')[0]:,}"])
    return (
        "This is the longest chain of dependent operations in the programs lowered for CUDA, with "
        f"Newton's method at its cap. In brackets are the calls that {_REPLICATES} replicates take "
        "on one device, within the default memory.\n\n"
    ) + markdown(["work", *(f"n = {n:,}" for n in _SIZES), "the last with a CPU's loops"], rows)


_TABLES = {"transfers": _transfers, "depths": _depths}


def on_the_cpu() -> str:
    """No time is taken, so the tables are made side by side, from programs compiled in haste."""
    flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    if version("jaxlib").startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    run = partial(output_of, JAX_PLATFORMS="cpu", XLA_FLAGS=flags)
    with ThreadPoolExecutor() as pool:
        tables = pool.map(run, ([sys.executable, "-m", __name__, name] for name in _TABLES))
    return "\n".join(tables).strip()


SECTIONS = {"device/": ("On an accelerator", on_the_cpu)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(_TABLES[sys.argv[1]]())
