"""How far single precision is from double."""

import msmjax as msm
from experiments.benchmarks.data import cohort
from experiments.benchmarks.tables import markdown

_METHODS = ("aj", "paj", "kmw", "kmpw", "lm")


def errors() -> str:
    samples = {"colon": (msm.datasets.colon(), 365), "100,000 subjects": (cohort(100_000), 0.5)}
    rows = []
    for name, (frame, s) in samples.items():
        row = [name]
        for method in _METHODS:
            single, double = (
                msm.transition_probabilities(frame, method=method, s=s, n_boot=100, precision=p)
                for p in ("float32", "float64")
            )
            gap = (single.to_frame() - double.to_frame())[["estimate", "lower", "upper"]]
            row.append(f"{gap.abs().max().max():.0e}")
        rows.append(row)
    heading = "The largest difference from float64 in any estimate or bootstrap limit.\n\n"
    return heading + markdown(["data", *_METHODS], rows)


SECTIONS = {"float32/": ("The error of float32", errors)}
