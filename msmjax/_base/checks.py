"""The checks that refuse a value which an option cannot take."""

import re
from collections.abc import Hashable, Sequence
from numbers import Integral, Real
from typing import Any, cast

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from msmjax._base import limits
from msmjax._base.errors import DataError, listed


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, Hashable) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Use one of {listed(choices, 20)}.")


def check_integer(name: str, value: Any, least: int, most: int | None = None) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name}={value!r} must be a whole number {bounds}.")


def check_level(level: Any) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level={level!r} must lie between 0 and 1, such as 0.95.")


def as_bytes(size: float | str) -> float:
    """A number of bytes, or text such as "500MB" or "2 GB"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])i?)?b?", str(size).strip().lower())
    amount = float(match[1]) * 1000 ** " kmgt".index(match[2] or " ") if match else 0
    if amount < 1e6:
        raise ValueError(f"max_memory={size!r} must be at least 1MB: bytes, or text such as '2GB'.")
    return amount


def as_numbers(name: str, values: ArrayLike, *, least: float = 0) -> Float[np.ndarray, " value"]:
    """One or several finite numbers, in order and each once."""
    try:
        numbers = np.asarray(values, float).ravel()
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a number or a list of numbers, not {values!r}.") from None
    if not len(numbers):
        raise DataError(f"{name} is empty. Give at least one value.")
    bad = ~np.isfinite(numbers) | (numbers < least)
    if bad.any():
        rule = "finite" if least == -np.inf else f"finite and at least {least:g}"
        raise DataError(f"{name} has {listed(numbers[bad].tolist())}. Each value must be {rule}.")
    return numbers if (numbers[1:] > numbers[:-1]).all() else np.unique(numbers)


def check_bandwidth(bandwidth: object) -> None:
    is_number = isinstance(bandwidth, Real) and not isinstance(bandwidth, bool)
    if bandwidth is not None and not (is_number and 0 < cast(float, bandwidth) < np.inf):
        raise ValueError(f"bandwidth={bandwidth!r} must be a positive number, or left out.")


def check_start(s: float, end: float, where: str = "") -> None:
    if s > end:
        raise DataError(
            f"s = {s:g} is past all follow-up, which ends at {end:g}{where}. "
            "Choose an earlier s, in the data's unit of time."
        )


def check_result_size(rows: int, fewer: str) -> None:
    if rows > limits.MAX_OUTPUT_ROWS:
        raise DataError(
            f"The result would have {rows:,} rows, and the limit is {limits.MAX_OUTPUT_ROWS:,}. "
            f"Ask for fewer {fewer}."
        )


def refuse_taken_names(names: Sequence[str], columns: Sequence[str]) -> None:
    for position, name in enumerate(names):
        if name in columns or name in names[:position]:
            raise DataError(f"The result would have two columns named {name!r}. Rename yours.")
