"""`given=`: the kernel weights for each value of a covariate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from msmjax._backend.capacity import padded
from msmjax._base.choices import as_numbers, check_choice
from msmjax._base.errors import DataError, RangeWarning, listed, warn
from msmjax._core.smoothing import KERNELS, kernel_weights, plug_in_bandwidth
from msmjax._data.histories import Histories
from msmjax._estimators.conditional import Conditional
from msmjax._estimators.statistic import Statistic
from msmjax._inference.cohort import Subjects
from msmjax._inference.groups import Labels, covariate, describe
from msmjax._inference.options import Options
from msmjax._inference.resampler import Units

# In bandwidths. Beyond this a Gaussian weight is under 0.04% of its peak.
_GAUSSIAN_REACH = 4
_FEW_SUBJECTS = 10
_MOST_LINES = 6
_MOST_VALUES = 10_000
_VALUES_AT_ONCE = 16

# What `diagnostics` reports about the weights at one value of the covariate.
Window = dict[str, float]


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
    is_number = isinstance(bandwidth, Real) and not isinstance(bandwidth, bool)
    if bandwidth is not None and not (is_number and 0 < float(bandwidth) < np.inf):
        raise ValueError(f"bandwidth={bandwidth!r} must be a positive number, or left out.")
    ((name, values),) = options.given.items()
    numbers = as_numbers("given", values, least=-np.inf)
    if len(numbers) > _MOST_VALUES:
        raise DataError(
            f"given has {len(numbers):,} values, and the limit is {_MOST_VALUES:,}. "
            "The estimate is smooth in the covariate, so a coarser grid shows the same."
        )
    return [{name: value} for value in numbers.tolist()]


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
            f"{listed(data.ids[bad].tolist())} have values such as {column[bad].tolist()[0]!r}. "
            "Correct them, or use by= for categories."
        )
    return [values]


def value_of(given: Labels) -> float:
    (value,) = given.values()
    assert isinstance(value, float)
    return value


@dataclass(frozen=True)
class Conditioner:
    """One group's covariate and bandwidth."""

    subjects: Subjects
    # In the order of the units.
    covariate: Float[np.ndarray, " subject"]
    bandwidth: float
    options: Options

    @staticmethod
    def of(subjects: Subjects, options: Options) -> "Conditioner":
        covariate = subjects.arranged(given_column(subjects.data, options)[0])
        bandwidth = options.bandwidth or _default_bandwidth(covariate, subjects.units, options)
        return Conditioner(subjects, covariate, float(bandwidth), options)

    def wrap(self, statistic: Statistic, given: Labels) -> Statistic:
        with np.errstate(over="ignore"):
            distance = (self.covariate - value_of(given)) / self.bandwidth
        return Conditional(statistic, distance, self.options.kernel, self.options.local_linear)

    def windows(self, values: Sequence[Labels], where: Labels) -> tuple[list[Window], list[str]]:
        """The window at each value, and lines that sum them up; an error if one is empty."""
        options, at = self.options, np.array([value_of(given) for given in values])
        moments = partial(_moments, self.subjects.units, self.covariate, self.bandwidth)
        with jax.enable_x64(True):
            tables = [
                moments(padded(some, _VALUES_AT_ONCE), options.kernel, options.local_linear)
                for some in np.split(at, range(_VALUES_AT_ONCE, len(at), _VALUES_AT_ONCE))
            ]
        total, squares, negative, gap = np.concatenate(tables)[: len(at)].T
        if (empty := ~(total > 0) | (gap > _GAUSSIAN_REACH * self.bandwidth)).any():
            raise self._no_data_near(at[empty], where)
        size = total**2 / squares
        if (few := size < _FEW_SUBJECTS).any():
            warn(
                f"The effective sample size is under {_FEW_SUBJECTS} at "
                f"{self._named(at[few], where)}, and as low as {size.min():.1f}. "
                "A larger bandwidth gives a steadier estimate.",
                RangeWarning,
            )
        columns = {"bandwidth": np.full(len(at), self.bandwidth), "effective_n": size}
        if options.local_linear:
            columns["negative_weight"] = negative / total
        rows = np.column_stack(list(columns.values())).tolist()
        return [dict(zip(columns, row, strict=True)) for row in rows], self._lines(at, size, where)

    def _named(self, at: np.ndarray, where: Labels) -> str:
        (name,) = self.options.given or {}
        return describe(where | {name: listed([f"{value:.10g}" for value in at])})

    def _lines(self, at: np.ndarray, size: np.ndarray, where: Labels) -> list[str]:
        about = f"bandwidth {self.bandwidth:.4g}, effective sample size"
        if len(at) > _MOST_LINES:
            return [f"{self._named(at, where)}: {about} {size.min():.1f} to {size.max():.1f}"]
        return [f"{self._named(at[[k]], where)}: {about} {size[k]:.1f}" for k in range(len(at))]

    def _no_data_near(self, at: np.ndarray, where: Labels) -> DataError:
        units = self.subjects.units
        seen = self.covariate[units.weigh(units.count[:, None])[:, 0] > 0]  # type: ignore[arg-type]
        return DataError(
            f"No data lies near {self._named(at, where)}: the nearest value to {at[0]:g} is "
            f"{seen[np.abs(seen - at[0]).argmin()]:g} and the bandwidth is {self.bandwidth:.4g}. "
            f"Choose values where there is data (it runs from {seen.min():g} to {seen.max():g}), "
            "or a larger bandwidth."
        )


@partial(jax.jit, static_argnums=(4, 5))
def _moments(
    units: Units, covariate: Array, bandwidth: Array, at: Array, kernel: str, local_linear: bool
) -> Float[Array, "value 4"]:
    """The sum of the weights, of their squares over people and of the negative ones, and the
    distance to the nearest subject."""
    count = jnp.asarray(units.count, float)[:, None]
    weights = units.weigh(count)

    def one(value: Array) -> Array:
        distance = covariate - value
        local = kernel_weights(weights, distance / bandwidth, kernel, local_linear=local_linear)
        sums = [local, local**2 / jnp.maximum(count, 1), jnp.maximum(-local, 0)]
        gap = jnp.where(weights[:, 0] > 0, jnp.abs(distance), jnp.inf).min()
        return jnp.stack([*(part.sum() for part in sums), gap])

    return jax.lax.map(one, at)


_plug_in_bandwidth = jax.jit(plug_in_bandwidth, static_argnames="kernel")


def _default_bandwidth(covariate: np.ndarray, units: Units, options: Options) -> float:
    people = np.repeat(covariate, units.count.astype(np.int64))
    if np.ptp(people) == 0:
        (name,) = options.given or {}
        raise DataError(
            f"given: column {name!r} is {people[0]:g} for every subject"
            f"{' of a group' if options.by else ''}, so it has no plug-in bandwidth. "
            "Leave out given, or set bandwidth."
        )
    spread, quartiles = people.std(ddof=1), np.quantile(people, [0.25, 0.75])
    scale = min(spread, np.ptp(quartiles) / 1.349) or spread
    with jax.enable_x64(True):
        return float(
            _plug_in_bandwidth(covariate, units.count.astype(float), scale, options.kernel)
        )
