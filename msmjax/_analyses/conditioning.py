"""`given=`: the kernel weights for each value of a covariate."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from msmjax._analyses.cohort import Subjects
from msmjax._analyses.groups import Labels, covariate, describe
from msmjax._analyses.options import Options, as_numbers, check_choice
from msmjax._errors import DataError, RangeWarning, listed, warn
from msmjax._estimators.conditional import Conditional
from msmjax._estimators.statistic import Statistic
from msmjax._kernels.smoothing import KERNELS, kernel_weights, plug_in_bandwidth
from msmjax._tables.histories import Histories

# In bandwidths. Beyond this a Gaussian weight is under 0.04% of its peak.
_GAUSSIAN_REACH = 4
_FEW_SUBJECTS = 10


def given_values(options: Options) -> list[Labels]:
    """The labels of each conditional estimate; one empty set of labels without `given`."""
    if options.given is None:
        if options.bandwidth is not None or options.local_linear or options.kernel != "gaussian":
            raise ValueError("kernel, bandwidth and local_linear only apply together with given.")
        return [{}]
    if not isinstance(options.given, Mapping) or len(options.given) != 1:
        raise ValueError("given takes one covariate and its values, such as {'age': [40, 68]}.")
    check_choice("kernel", options.kernel, list(KERNELS))
    bandwidth = options.bandwidth
    if bandwidth is not None and not (
        isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf
    ):
        raise ValueError(f"bandwidth={bandwidth!r} must be a positive number, or left out.")
    ((name, values),) = options.given.items()
    return [{name: value} for value in as_numbers("given", values, least=-np.inf).tolist()]


def given_column(data: Histories, options: Options) -> list[Float[np.ndarray, " subject"]]:
    """The covariate conditioned on, if there is one."""
    if options.given is None:
        return []
    (name,) = options.given
    column = covariate(data, name, "given")
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
    if (bad := ~np.isfinite(values)).any():
        raise DataError(
            f"given: column {name!r} must hold finite numbers, but subjects "
            f"{listed(data.ids[bad].tolist())} have values such as {column[bad].iloc[0]!r}. "
            "Correct them, or use by= for categories."
        )
    return [values]


def _value(given: Labels) -> float:
    (value,) = given.values()
    assert isinstance(value, float)
    return value


@dataclass(frozen=True)
class Conditioner:
    """One group's covariate and bandwidth."""

    subjects: Subjects
    values: Float[np.ndarray, " subject"]
    bandwidth: float
    options: Options

    @staticmethod
    def of(subjects: Subjects, options: Options) -> "Conditioner":
        (values,) = given_column(subjects.data, options)
        bandwidth = options.bandwidth or _default_bandwidth(subjects, values, options.kernel)
        return Conditioner(subjects, values, float(bandwidth), options)

    def _distance(self, at: float) -> Float[Array, " subject"]:
        return self.subjects.arranged((self.values - at) / self.bandwidth)

    def wrap(self, statistic: Statistic, given: Labels) -> Statistic:
        options, distance = self.options, self._distance(_value(given))
        return Conditional(statistic, distance, options.kernel, options.local_linear)

    def check(self, given: Labels, where: Labels) -> dict[str, float]:
        """The bandwidth and Kish's effective sample size, or an error if no data is near."""
        units, options, at, labels = self.subjects.units, self.options, _value(given), where | given
        with jax.enable_x64(True):
            weights = np.asarray(
                _kernel_weights(
                    units.weigh(units.count[:, None]),  # type: ignore[arg-type]
                    self._distance(at),
                    options.kernel,
                    local_linear=options.local_linear,
                )
            )[:, 0]
        nearest = self.values[np.abs(self.values - at).argmin()]
        if weights.sum() <= 0 or abs(nearest - at) > _GAUSSIAN_REACH * self.bandwidth:
            raise DataError(
                f"No data lies near {describe(labels)}: the nearest value is {nearest:g} and the "
                f"bandwidth is {self.bandwidth:.4g}. Choose a value inside the data, "
                f"{self.values.min():g} to {self.values.max():g}, or a larger bandwidth."
            )
        size = float(weights.sum() ** 2 / (weights**2 / np.maximum(units.count, 1)).sum())
        if size < _FEW_SUBJECTS:
            warn(
                f"The effective sample size at {describe(labels)} is only {size:.1f}. "
                "A larger bandwidth gives a steadier estimate.",
                RangeWarning,
            )
        return {"bandwidth": self.bandwidth, "effective_n": size}


_kernel_weights = jax.jit(kernel_weights, static_argnames=("kernel", "local_linear"))
_plug_in_bandwidth = jax.jit(plug_in_bandwidth, static_argnames="kernel")


def _default_bandwidth(subjects: Subjects, values: np.ndarray, kernel: str) -> float:
    count = subjects.data.count
    people = values if count is None else np.repeat(values, count.astype(np.int64))
    if np.ptp(people) == 0:
        raise DataError("given: the covariate is constant, so it has no bandwidth. Leave it out.")
    spread, quartiles = people.std(ddof=1), np.quantile(people, [0.25, 0.75])
    scale = min(spread, np.ptp(quartiles) / 1.349) or spread
    counts = subjects.units.count.astype(float)
    with jax.enable_x64(True):
        return float(_plug_in_bandwidth(subjects.arranged(values), counts, scale, kernel))
