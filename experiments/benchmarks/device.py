"""What can be measured of an accelerator's path without one: its transfers, and its depth."""

import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial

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
_FEW_SUBJECTS = 50
# A study of bare estimates keeps the first 1000, and a study of analyses keeps more.
_REPLICATES = (1000, 2000)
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


def _bytes_per_replicate(work: Work, path: Callable) -> list[str]:
    seen = []
    for replicates in _REPLICATES:
        with path(), transfers() as moved:
            work(_FEW_SUBJECTS, replicates)
        seen.append(moved)
    few, many, more = *seen, _REPLICATES[1] - _REPLICATES[0]
    added = many.to_device - few.to_device, many.to_host - few.to_host
    return [*(f"{x / more:,.0f}" for x in added), f"{few.to_device:,} and {few.to_host:,}"]


def _depth(work: Work, n: int, form: str = "cuda") -> tuple[int, int]:
    """Of its programs one after another, and the most calls that any of them gets."""
    steps, depths = steps_of(partial(work, n, 1000), form), dict[str, int]()
    for step in steps:
        depths[step.name] = max(depths.get(step.name, 0), depth_of(step.program))
    return sum(depths.values()), max(step.calls for step in steps)


def _tables() -> str:
    moved, depths = [], []
    for name, work in _WORK.items():
        if "paj" not in name:
            on_cpu = _bytes_per_replicate(work, nullcontext)[:2]
            moved.append([name, *on_cpu, *_bytes_per_replicate(work, as_accelerator)])
        each = (f"{depth:,} ({calls})" for depth, calls in (_depth(work, n) for n in _SIZES))
        depths.append([name, *each, f"{_depth(work, _SIZES[-1], 'cpu')[0]:,}"])
    paths = (f"{path}: {way}" for path in ("CPU", "accelerator") for way in ("in", "out"))
    sizes = (f"n = {n:,}" for n in _SIZES)
    parts = [
        f"No GPU was used. For n = {_FEW_SUBJECTS} and {len(_TIMES)} times, these are the bytes "
        "that one more replicate moves into the device and out of it. What still leaves an "
        "accelerator is the rows of `estimates()`, for as long as the study keeps them.",
        markdown(["work", *paths, f"accelerator: in and out for {_REPLICATES[0]}"], moved),
        "This is the longest chain of dependent operations in the programs lowered for CUDA, with "
        "Newton's method at its cap. In brackets are the calls that 1000 replicates take on one "
        "device, within the default memory.",
        markdown(["work", *sizes, "the last with a CPU's loops"], depths),
    ]
    return "\n\n".join(parts)


def on_the_cpu() -> str:
    # No time is taken, so the programs need not be optimised.
    flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    command = [sys.executable, "-m", __name__]
    return output_of(command, JAX_PLATFORMS="cpu", XLA_FLAGS=flags).strip()


SECTIONS = {"device/": ("On an accelerator", on_the_cpu)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(_tables())
