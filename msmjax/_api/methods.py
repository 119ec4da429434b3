"""A method's name and options to an estimator."""

from collections.abc import Callable
from typing import Any, TypedDict

from msmjax._estimators.base import Estimator
from msmjax._estimators.names import Method, as_estimator
from msmjax._estimators.presmoother_names import as_presmoother
from msmjax._estimators.presmoothing import Presmoother
from msmjax._inference.options import CommonOptions, Options


class MethodOptions(TypedDict, total=False):
    presmooth: str | Presmoother | Callable[..., Any] | None
    ties: str | None
    denominator: str | None


class AnalysisOptions(CommonOptions, MethodOptions, total=False):
    """The keywords described under `transition_probabilities`."""


def settle(method: Method, keywords: Any) -> tuple[Estimator, Options]:
    """The estimator and the checked options that an analysis's keywords stand for."""
    own = {name: keywords.get(name) for name in MethodOptions.__annotations__}
    own["presmooth"] = as_presmoother(own["presmooth"])
    rest = {name: value for name, value in keywords.items() if name not in own}
    return as_estimator(method, **own), Options(**rest)
