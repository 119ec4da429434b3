"""A user's own statistic or function: what it reads, and how many values it has, by what names."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import get_args

import numpy as np
import pandas as pd
from jaxtyping import Float

from msmjax._backend.active import Array, xp
from msmjax._backend.module import field
from msmjax._backend.programs import HASTY, compiled
from msmjax._backend.threads import on_each_device
from msmjax._base.checks import check_choice
from msmjax._base.choices import Scale
from msmjax._base.errors import listed
from msmjax._core.sample import Sample
from msmjax._core.statistic import Statistic
from msmjax._estimators.names import name_of

_TAKEN = ("estimate", "std_error", "lower", "upper", "versus", "id", "influence", "method", "n")
# (sample, weights) to a number, a vector or a dict of numbers.
OwnFunction = Callable[..., object]


def _as_vector(found: object) -> Float[Array, " value"]:
    named, values = (True, found.values()) if isinstance(found, Mapping) else (False, [found])
    try:
        parts = [xp.asarray(x, float) for x in values]
    except (TypeError, ValueError):
        parts = []
    if not parts or any(x.size != 1 if named else x.ndim > 1 or not x.size for x in parts):
        shapes = listed([x.shape for x in parts])
        what = f"values of shape {shapes}" if parts else f"this {type(found).__name__}"
        raise ValueError(
            f"The function must return a number, a vector or a dict of numbers, not {what}."
        )
    return xp.concatenate([x.ravel() for x in parts])


class FunctionStatistic(Statistic[Sample]):
    """A user's function of a sample and weights. `of` finds its labels and its covariates."""

    function: OwnFunction = field(static=True)
    # The keys of the dict that it returns, if it returns one.
    names: tuple[Hashable, ...] = field(static=True, default=())
    # The covariates on which its values depend, and the others, which a sample need not have.
    read: tuple[str, ...] = field(static=True, default=())
    unread: tuple[str, ...] = field(static=True, default=())

    @staticmethod
    def of(function: OwnFunction, sample: Sample) -> "FunctionStatistic":
        """`sample` has every covariate on offer. Only its shapes are used."""
        import jax
        from jax.interpreters.partial_eval import dce_jaxpr

        if not callable(function):
            raise ValueError(f"{function!r} is not a function of (sample, weights).")
        offered, names = sorted(sample.covariates), list[Hashable]()

        def traced(columns: list[Array], own: Sample) -> Array:
            own = replace(own, covariates=dict(zip(offered, columns, strict=True)))
            found = function(own, own.weight)
            names.extend(found if isinstance(found, Mapping) else ())
            return _as_vector(found)

        errors = jax.errors
        try:
            program = jax.make_jaxpr(traced)([sample.covariates[x] for x in offered], sample)
        except (errors.JAXTypeError, errors.JAXIndexError) as error:
            raise ValueError(
                "JAX cannot trace the function, which sees no actual values while it is compiled. "
                "Use jax.numpy in place of NumPy, pandas and float(), jnp.where in place of `if`, "
                "and weights * mask in place of x[mask]. "
                f"JAX says: {str(error).splitlines()[0]}"
            ) from error
        except KeyError as error:
            error.add_note(f"The numeric covariates are: {listed(offered, 20) or 'none'}.")
            raise
        used = dce_jaxpr(program.jaxpr, [True])[1]
        read = tuple(name for name, is_used in zip(offered, used, strict=False) if is_used)
        unread = tuple(name for name in offered if name not in read)
        # A new object is compiled anew, and so sees the variables around the function as they are.
        return FunctionStatistic(wraps(function)(partial(function)), tuple(names), read, unread)

    @property
    def covariates(self) -> Sequence[str]:  # type: ignore[override]
        return self.read

    def labels(self) -> Mapping[str, Sequence[Hashable]]:
        return {"name": self.names} if self.names else {}

    def __call__(self, sample: Sample, weights: Float[Array, " subject"]) -> Array:
        columns = dict.fromkeys(self.unread, xp.full(len(weights), xp.nan)) | sample.covariates
        sample = replace(sample, covariates=dict(sorted(columns.items())))
        return _as_vector(self.function(sample, weights))


@compiled(HASTY)
def _on_own_weights(statistic: Statistic, sample: Sample) -> Array:
    return statistic(sample, sample.weight)


def check_padding_is_ignored(
    statistic: Statistic, plain: Sample, padded: Sample, size: int
) -> None:
    """The two samples differ by subjects of weight 0, and each should give `size` values."""
    advice = (
        "Subjects are sorted, and padded with others of weight 0. Take every value about them from "
        "`sample`, and return a weighted summary, such as weights @ x / weights.sum()."
    )
    import jax

    ((statistic, *samples),) = on_each_device((statistic, plain, padded), spread=False)
    try:
        one, other = jax.device_get([_on_own_weights(statistic, x) for x in samples])
    except (TypeError, ValueError) as error:
        raise ValueError(f"The function fails on a sample of another size. {advice}") from error
    if not len(one) == len(other) == size:
        raise ValueError(f"The function returns more values for a larger sample. {advice}")
    if not np.allclose(one, other, rtol=1e-6, atol=1e-10, equal_nan=True):
        raise ValueError(f"The function does not ignore subjects of weight 0. {advice}")


def covariates_read(statistic: Statistic) -> Sequence[str]:
    if isinstance(names := statistic.covariates, str):
        raise ValueError(
            f"{name_of(statistic)}.covariates must be a list of names, such as [{names!r}]."
        )
    return names


def labels_of(statistic: Statistic, sample: Sample) -> pd.DataFrame:
    """A row per value. Without labels, several values are numbered in a column `cell`."""
    import jax

    name, given = name_of(statistic), dict(statistic.labels())
    check_choice(f"{name}.scale", statistic.scale, get_args(Scale))
    if absent := [x for x in covariates_read(statistic) if x not in sample.covariates]:
        raise ValueError(
            f"{name} reads the covariate {listed(absent)}, which the data does not have."
        )
    try:
        shape = jax.eval_shape(lambda own: xp.asarray(statistic(own, own.weight)), sample).shape
    except KeyError as error:
        error.add_note(f"If that is a covariate, list it in {name}.covariates.")
        raise
    if len(shape) > 1 or shape == (0,):
        raise ValueError(f"{name} must return a number or a vector of them, not the shape {shape}.")
    size = math.prod(shape)
    for column, values in given.items():
        if column in _TAKEN:
            raise ValueError(
                f"A result has a column {column!r} of its own. Rename that label of {name}."
            )
        if isinstance(values, str) or not isinstance(values, Collection) or len(values) != size:
            raise ValueError(
                f"{name} returns {size} values, so its label {column!r} needs a list of {size}."
            )
    return pd.DataFrame(given or ({"cell": range(size)} if size > 1 else {}), pd.RangeIndex(size))
