"""The presmoothers by their short names. A name may carry one setting, as in "splines:4"."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from msmjax._estimators.binary_regression import BinaryRegression
from msmjax._estimators.fixed import FixedPresmoother
from msmjax._estimators.links import Cauchit, Cloglog, Probit
from msmjax._estimators.logistic import Logistic
from msmjax._estimators.nadaraya_watson import NadarayaWatson
from msmjax._estimators.presmoothing import Presmoother
from msmjax._estimators.splines import NaturalSplines

PRESMOOTHERS: dict[str, Callable[..., Presmoother]] = {
    "logistic": Logistic,
    "probit": Probit,
    "cloglog": Cloglog,
    "cauchit": Cauchit,
    "splines": NaturalSplines,
    "nadaraya-watson": NadarayaWatson,
    "fixed": FixedPresmoother,
}


def _quadratic(times: Array) -> Array:
    return jnp.concatenate([times, times**2], axis=1)


_FEATURES = {"sqrt": jnp.sqrt, "log1p": jnp.log1p, "quadratic": _quadratic}
# The keyword that a setting fills, how it is read, and what it must be.
_SETTINGS: dict[str, tuple[str, Callable[[str], Any], str]] = {
    "splines": ("df", int, "the degrees of freedom, as in 'splines:4'"),
    "nadaraya-watson": ("bandwidth", float, "the bandwidth, as in 'nadaraya-watson:30'"),
    "fixed": ("function", float, "a probability, as in 'fixed:0.8'"),
}
_LINK_SETTING = ("features", _FEATURES.__getitem__, f"one of {', '.join(_FEATURES)}")


def as_presmoother(presmooth: Any) -> Any:
    """The presmoother that a name stands for; anything else as it is."""
    if not isinstance(presmooth, str):
        return presmooth
    name, colon, setting = presmooth.lower().partition(":")
    if name not in PRESMOOTHERS:
        raise ValueError(
            f"Unknown presmoother {presmooth!r}. Use one of {', '.join(PRESMOOTHERS)}."
        )
    make = PRESMOOTHERS[name]
    if colon or name == "fixed":
        keyword, parse, wanted = _SETTINGS.get(name, _LINK_SETTING)
        try:
            make = partial(make, **{keyword: parse(setting)})
        except (KeyError, ValueError):
            raise ValueError(f"In presmooth={presmooth!r}, follow a colon by {wanted}.") from None
    return make()


def presmoother_name(presmoother: Presmoother) -> str:
    """The short name of a built-in presmoother, or else the name of its class or function."""
    for name, kind in PRESMOOTHERS.items():
        if type(presmoother) is kind:
            features = presmoother.features if isinstance(presmoother, BinaryRegression) else None
            label = next((k for k, known in _FEATURES.items() if known is features), "features")
            return name if features is None else f"{name}:{label}"
    return getattr(getattr(presmoother, "function", None), "__name__", type(presmoother).__name__)
