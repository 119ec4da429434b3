"""Times one case in this process, and prints the figures as JSON."""

import json
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from statistics import median


def _seconds(work: Callable[[int], object], seed: int) -> float:
    start = time.perf_counter()
    work(seed)
    return time.perf_counter() - start


def _peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux, getrusage would also count the parent's memory at the fork.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(module: str, name: str) -> None:
    case = next(case for case in import_module(module).CASES if case.name == name)
    if case.cores is not None:
        cores = sorted(os.sched_getaffinity(0))[: case.cores]
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), cores)
    warnings.simplefilter("ignore")
    figures = {}
    if function := case.function:
        figures["imports"] = _seconds(lambda _: getattr(import_module("msmjax"), function), 0)
    else:
        # msmjax imports JAX when it is first needed, and imports are not part of a first call.
        import_module("jax")
    work = case.job()
    figures["first"] = _seconds(work, 0)
    if case.repeats:
        figures["compiled"] = median(_seconds(work, 1 + k) for k in range(case.repeats))
    figures["peak_mb"] = _peak_mb()
    if case.floor is not None:
        floor = case.floor()
        figures["floor"] = median(_seconds(floor, k) for k in range(7))
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
