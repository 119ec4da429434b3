"""The estimators by their short names."""

from collections.abc import Callable
from functools import partial
from typing import Any

from msmjax._core.graph import Graph
from msmjax._core.sample import Sample, Sampling
from msmjax._estimators.aalen_johansen import AalenJohansen, LandmarkAalenJohansen
from msmjax._estimators.base import Estimator, FunctionEstimator
from msmjax._estimators.cross_sectional import CrossSectional, CrossSectionalProductLimit
from msmjax._estimators.km_weights import KaplanMeierWeights, Lin
from msmjax._estimators.landmark import Landmark
from msmjax._estimators.logistic import Logistic

Method = str | Estimator | Callable[..., Any]

METHODS: dict[str, Callable[..., Estimator]] = {
    "aj": AalenJohansen,
    "paj": partial(AalenJohansen, presmooth=Logistic()),
    "kmw": KaplanMeierWeights,
    "kmpw": partial(KaplanMeierWeights, presmooth=Logistic()),
    "lm": Landmark,
    "plm": partial(Landmark, presmooth=Logistic()),
    "lmaj": LandmarkAalenJohansen,
    "plmaj": partial(LandmarkAalenJohansen, presmooth=Logistic()),
    "cs": CrossSectional,
    "cs-pl": CrossSectionalProductLimit,
    "lin": Lin,
}
_PRESMOOTHED = ("paj", "kmpw", "plm", "plmaj")
_TAKEN_BY = {"presmooth": _PRESMOOTHED, "ties": _PRESMOOTHED, "denominator": ("kmw", "kmpw")}


def as_estimator(method: Method, **options: Any) -> Estimator:
    """The estimator that a name, with its options that are not None, or a function stands for."""
    options = {name: value for name, value in options.items() if value is not None}
    if callable(method) and not isinstance(method, type):
        if options:
            raise ValueError(
                f"{', '.join(options)} can only go with a method's name. "
                "Give it to the estimator's constructor instead."
            )
        return method if isinstance(method, Estimator) else FunctionEstimator(method)
    name = method.lower() if isinstance(method, str) else None
    if name not in METHODS:
        raise ValueError(
            f"Unknown method {method!r}. Use one of {', '.join(METHODS)}, or an estimator "
            "such as msmjax.AalenJohansen()."
        )
    for option in options:
        if name not in _TAKEN_BY[option]:
            raise ValueError(
                f"Method {name!r} has no option {option}. Leave it out, or use one of "
                f"{', '.join(_TAKEN_BY[option])}."
            )
    return METHODS[name](**options)


def name_of(estimator: Estimator) -> str:
    """The short name of a built-in estimator, or else the name of its class or function."""
    presmoothed = getattr(estimator, "presmooth", None) is not None
    for name, make in METHODS.items():
        if getattr(make, "func", make) is type(estimator) and presmoothed == (name in _PRESMOOTHED):
            return name
    return getattr(getattr(estimator, "function", None), "__name__", type(estimator).__name__)


def suitable_methods(graph: Graph, sampling: Sampling) -> list[str]:
    return [name for name, make in METHODS.items() if make().objection(graph, sampling) is None]


def methods_for(sample: Sample) -> list[str]:
    """Those of `suitable_methods` that can also use the sample's weights."""
    return [name for name, make in METHODS.items() if make().objection_to(sample) is None]


def sample_refusal(estimator: Estimator, sample: Sample) -> str | None:
    """As `refusal`, with the sample's weights taken into account."""
    reason = estimator.objection_to(sample)
    return None if reason is None else _refusal(estimator, reason, methods_for(sample))


def refusal(estimator: Estimator, graph: Graph, sampling: Sampling) -> str | None:
    """Why an estimator cannot be used on such data, and which can."""
    reason = estimator.objection(graph, sampling)
    return reason and _refusal(estimator, reason, suitable_methods(graph, sampling))


def _refusal(estimator: Estimator, reason: str, others: list[str]) -> str:
    advice = f" Methods that suit this data: {', '.join(others)}." if others else ""
    return f"Method {name_of(estimator)!r} {reason}.{advice}"
