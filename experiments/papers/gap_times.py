"""Chapter 2 of Moreira's thesis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Key

import msmjax as msm
from experiments.papers.comparison import Paper
from msmjax import scenarios
from msmjax._estimators.gaps.times import Gaps

METHODS = ["ckm", "lin", "kmw", "kmpw"]
EXPONENTIAL = [0.2231, 0.5108, 0.9163, 1.6094, 2.9990]
WEIBULL = [3.3067, 5.0030, 6.7006, 8.8805, 10.622]
# The thesis leaves out how Table 2.7 was censored. This rate fits its standard deviations.
WEIBULL_CENSORING = 0.08
_DESIGNS = {"2.3": (50, 3), "2.4": (100, 3), "2.5": (50, 4), "2.6": (100, 4)}


def _moments(scenario: Any, n: Any, grid: list[float], **options: Any) -> pd.DataFrame:
    frame = msm.run_study(scenario, methods=METHODS, n=n, x=grid, y=grid, **options).to_frame()
    sd = np.sqrt(frame["variance"])
    return frame.assign(mean_se=frame["bias_se"], sd=sd, sd_se=frame["variance_se"] / (2 * sd))


def gaps(table: str, **options: Any) -> pd.DataFrame:
    if table == "2.7":
        censoring = scenarios.Exponential(WEIBULL_CENSORING)
        scenario = scenarios.GapTimes(gaps=scenarios.BivariateWeibull(0.6), censoring=censoring)
        return _moments(scenario, [50, 100], WEIBULL, **options)
    n, end = _DESIGNS[table]
    frames = []
    for theta in (0.0, 1.0):
        scenario = scenarios.GapTimes(theta=theta, censoring=scenarios.Uniform(0, end))
        frames.append(_moments(scenario, n, EXPONENTIAL, **options).assign(theta=theta))
    return pd.concat(frames)


class UncensoredFirst(scenarios.Scenario):
    """X is uniform and always seen; T has rate 1 + X, and half of its values are censored."""

    @property
    def edges(self) -> tuple[tuple[int, int], ...]:
        return (0, 1), (1, 2)

    def draw(self, key: Key[Array, ""], n: int) -> scenarios.Paths:
        for_first, for_rest = jax.random.split(key)
        first = jax.random.uniform(for_first, (n,))
        second, censoring = jax.random.exponential(for_rest, (2, n))
        total, end = first + second / (1 + first), first + censoring / 1.471972
        return scenarios.Paths.illness_death(first, total, censoring=end)

    def gap_truth(self, x: ArrayLike, y: ArrayLike, **given: Any) -> Float[Array, "x y"]:
        xs, ys = jnp.asarray(x)[:, None], jnp.asarray(y)[None]
        return xs + jnp.exp(-ys) * jnp.expm1(-xs * ys) / ys


def _beran(variant: int) -> Any:
    """With the median of the bandwidths chosen in five data sets; choosing in all is slow."""
    estimator = msm.GapBeran(variant=variant, resamples=10)
    choose = jax.jit(lambda sample: estimator.bandwidth_for(Gaps.of(sample)))
    samples = [msm.simulate(UncensoredFirst(), n=200, replicate=k).sample for k in range(5)]
    with jax.enable_x64(True):
        widths = [float(choose(sample)) for sample in samples]
    return msm.GapBeran(variant=variant, bandwidth=float(np.median(widths)))


def uncensored_first(table: str, **options: Any) -> pd.DataFrame:
    methods = {name: name for name in METHODS} | {f"beran-{k}": _beran(k) for k in (1, 2)}
    x, y = [0.1, 0.25, 0.5, 0.75, 0.9], [0.1002, 0.3424, 0.6603, 0.8161, 1.3009, 1.5719]
    return msm.run_study(UncensoredFirst(), methods=methods, n=200, x=x, y=y, **options).to_frame()


def covariate(table: str, **options: Any) -> pd.DataFrame:
    grid = {"n": [100, 200], "x": EXPONENTIAL[:4], "y": EXPONENTIAL[:4]}
    smoothing = {"given": {"z": np.linspace(0, 1, 41)}, "local_linear": table == "2.10"}
    scenario = scenarios.CovariateGapTimes(theta=1)
    study = msm.run_study(scenario, methods=["kmw", "lin"], **grid, **smoothing, **options)
    return study.integrated()


def _gap_excuse(rows: pd.DataFrame) -> Any:
    if "theta" not in rows:
        return ""
    return np.where((rows["method"] == "ckm") & (rows["theta"] == 0), "ckm at θ = 0", "")


def _window_excuse(rows: pd.DataFrame) -> Any:
    return np.where(rows["method"].str.startswith("beran"), "beran", "")


PAPERS = [
    Paper("thesis-gaps", 1000, gaps, _gap_excuse),
    Paper("thesis-uncensored-first", 1000, uncensored_first, _window_excuse),
    Paper("thesis-covariate", 1000, covariate, lambda rows: "all"),
]
