"""What a user waits for before any result: whole processes, compiling, and Ctrl-C."""

import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import msmjax as msm
from experiments.benchmarks.harness import ROOT, Case, output_of, r_version
from experiments.benchmarks.tables import duration, markdown, times

_METHODS = ("aj", "paj", "kmw", "kmpw")
_IN_R = """
suppressMessages(library(TPmsm))
data <- read.csv("{table}")
fit <- trans{method}(with(data, survTP(time1, event1, Stime, event)), s = 365, conf = TRUE,
                     n.boot = 2000, method.boot = "percentile")
write.csv(cbind(fit$time, fit$est, fit$inf, fit$sup), "{out}")
"""
_LONG_RUNS = {
    "a bootstrap of a million subjects": (
        "data = msm.read(cohort(10**6))",
        "msm.transition_probabilities(data, times=[1, 2], n_boot=size)",
    ),
    "a presmoothed bootstrap of colon": (
        "data = msm.datasets.colon()",
        "msm.transition_probabilities(data, method='plm', s=365, times=[730], n_boot=100 * size)",
    ),
    "a study": (
        "scenario = msm.scenarios.LatentTimes(censoring=msm.scenarios.Uniform(0, 4))",
        "msm.run_study(scenario, methods=['paj'], n=200, horizon=4, replicates=100 * size)",
    ),
}


def _seconds(command: list[str], **environment: str) -> float:
    start = time.perf_counter()
    output_of(command, **environment)
    return time.perf_counter() - start


def _job_a(method: str, folder: Path) -> list[str]:
    table, out, script = (folder / name for name in ("colon.csv", "out.csv", "job.R"))
    msm.datasets.colon().to_csv(table, index=False)
    flags = ["--method", method, "--s", "365", "--n-boot", "2000", "--out", str(out)]
    command = [sys.executable, "-m", "msmjax", "transitions", str(table), *flags]
    caches = [str(folder / f"cache-{method}-{k}") for k in range(5)]
    script.write_text(
        _IN_R.format(table=table.as_posix(), method=method.upper(), out=out.as_posix())
    )
    empty, filled, in_r = [], [], []
    # They take turns, so that a busy machine slows all alike.
    for cache in caches:
        empty.append(_seconds(command, MSMJAX_CACHE_DIR=cache))
        filled.append(_seconds(command, MSMJAX_CACHE_DIR=cache))
        if r_version("TPmsm"):
            in_r.append(_seconds(["Rscript", str(script)]))
    cold, warm = median(empty), median(filled)
    if not in_r:
        return [method, duration(cold), duration(warm), "not installed"]
    peer = median(in_r)
    ours = [f"{duration(x)} ({times(x / peer)} R's time)" for x in (cold, warm)]
    return [method, *ours, duration(peer)]


def whole_processes() -> str:
    with tempfile.TemporaryDirectory() as folder:
        rows = [_job_a(method, Path(folder)) for method in _METHODS]
    imports = median(_seconds([sys.executable, "-c", "import equinox, pandas"]) for _ in range(5))
    usage = median(_seconds([sys.executable, "-m", "msmjax", "--help"]) for _ in range(5))
    return (
        "`msmjax transitions` from a CSV file to a CSV file; medians of five.\n\n"
        + markdown(["method", "empty cache", "warm cache", "Rscript with TPmsm"], rows)
        + f"\n\nA process that only imports JAX, equinox and pandas takes {duration(imports)}, "
        f"and `msmjax --help` takes {duration(usage)}."
    )


def reports() -> str:
    rows = []
    for flags in ([], ["--by", "rx", "--n-boot", "200"]):
        arguments = ["msmjax", "report", "--dataset", "colon", *flags]
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", *arguments, "--out", str(Path(folder, "page.html"))]
            seconds = _seconds(command, MSMJAX_CACHE_DIR=str(Path(folder, "cache")))
        rows.append([f"`{' '.join(arguments)}`", duration(seconds)])
    return markdown(["command", "the whole process, with an empty cache"], rows)


def _time_to_stop(setup: str, call: str) -> float:
    # A job in the background passes on SIGINT as ignored.
    code = (
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"import msmjax as msm\nfrom experiments.benchmarks.data import cohort\n{setup}\n"
        f"for size in (2, 10**5):\n    print(flush=True)\n    {call}"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **pipes) as process:  # type: ignore[call-overload]
        for _ in range(2):
            process.stdout.readline()
        time.sleep(4)
        if process.poll() is not None:
            raise RuntimeError(f"{call} ended before it could be interrupted.")
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
    return time.perf_counter() - start


def interruptions() -> str:
    rows = [[name, duration(_time_to_stop(*run))] for name, run in _LONG_RUNS.items()]
    return markdown(["Ctrl-C during", "until the process has ended"], rows)


def notebook() -> Callable[[int], object]:
    colon = msm.datasets.colon()
    return lambda seed: [
        msm.transition_probabilities(colon, method=method, s=s, by=by, n_boot=1000, seed=seed)
        for method in _METHODS
        for s in (180, 365, 730)
        for by in (None, "sex")
    ]


CASES = [
    Case(
        "point/notebook",
        "scale",
        "24 calls on colon with 1000 replicates: 4 methods, 3 values of s, with and without groups",
        notebook,
        repeats=1,
    )
]
SECTIONS = {
    "process/": ("Job A as a whole process", whole_processes),
    "report/": ("A report", reports),
    "interrupt/": ("Interrupting", interruptions),
}
