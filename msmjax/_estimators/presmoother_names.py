"""The presmoothers by their short names."""

from collections.abc import Callable
from typing import Any

from msmjax._estimators.logistic import Logistic
from msmjax._estimators.presmoothing import Presmoother

PRESMOOTHERS: dict[str, Callable[[], Presmoother]] = {"logistic": Logistic}


def as_presmoother(presmooth: Any) -> Any:
    """The presmoother that a name stands for; anything else as it is."""
    if not isinstance(presmooth, str):
        return presmooth
    if presmooth.lower() not in PRESMOOTHERS:
        raise ValueError(
            f"Unknown presmoother {presmooth!r}. Use one of {', '.join(PRESMOOTHERS)}."
        )
    return PRESMOOTHERS[presmooth.lower()]()
