"""Describes scenarios and estimators in plain data that later releases describe alike."""

import dataclasses
import hashlib
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

_LONGEST_LIST = 64


def _is_ours(value: Any) -> bool:
    home = getattr(value, "__module__", None) or type(value).__module__
    return home.partition(".")[0] == "msmjax"


def _default(field: dataclasses.Field) -> Any:
    return (
        field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    )


class Describer:
    """Public class names and parameter values. An option at its default is left out, so that a
    class can gain options. Users' code cannot be described, and `saw_code` says if there was any.
    """

    def __init__(self) -> None:
        self.saw_code = False

    def __call__(self, value: Any) -> Any:
        if value is None or isinstance(value, bool | str):
            return value
        if isinstance(value, Integral) and abs(int(value)) > 2**53:
            # As a float, such a seed would equal its neighbours.
            return str(value)
        if isinstance(value, Real | np.ndarray | np.generic | jax.Array):
            return self._numbers(np.asarray(value))
        if isinstance(value, Mapping):
            return sorted(([self(key), self(item)] for key, item in value.items()), key=str)
        if isinstance(value, list | tuple):
            return [self(item) for item in value]
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return self._object(value)
        self.saw_code = True
        return "code"

    def _numbers(self, values: np.ndarray) -> Any:
        if values.dtype.kind not in "biuf":
            return values.astype(str).tolist()
        if values.size > _LONGEST_LIST or not np.isfinite(values).all():
            return {"sha256": hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()}
        return values.astype(float).tolist()

    def _object(self, value: Any) -> dict[str, Any]:
        self.saw_code |= not _is_ours(value)
        described = {"type": getattr(value, "public_name", type(value).__name__)}
        for field in dataclasses.fields(value):
            own, default = self(getattr(value, field.name)), _default(field)
            if default is dataclasses.MISSING or own != Describer()(default):
                described[field.name.lstrip("_")] = own
        if hasattr(value, "function") and _is_ours(value):
            # The wrapper of a user's function is no part of the study.
            described["type"] = "function"
        return described
