"""The true values that a user gives to a study."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from msmjax._base.errors import listed

Truth: TypeAlias = "ArrayLike | Mapping[Hashable, Truth] | Callable[..., Truth] | None"


def truth_by_scenario(
    truth: Truth, scenarios: Mapping[Hashable, object], methods: object
) -> list[Truth]:
    """For each scenario: its values, or a mapping from methods to them."""
    labels = set(methods) if isinstance(methods, Mapping) else set()

    def narrowed(part: Truth, key: Hashable) -> Truth:
        if callable(part):
            return narrowed(part(scenarios[key]), key)
        if not isinstance(part, Mapping):
            return part
        if not part or not set(part) <= set(scenarios):
            return {name: narrowed(own, key) for name, own in part.items()}
        if set(part) <= labels:
            raise ValueError(
                f"truth has {listed([*part])}, which labels both a scenario and a method. "
                "Rename one of them."
            )
        return narrowed(part.get(key), key)

    return [narrowed(truth, key) for key in scenarios]


def truth_by_method(truth: Truth, names: Sequence[str]) -> list[Truth]:
    if not isinstance(truth, Mapping):
        return [truth] * len(names)
    by_name = {str(name): values for name, values in truth.items()}
    if unknown := [name for name in by_name if name not in names]:
        raise ValueError(
            f"truth has {listed(unknown)}. Its keys must all be scenarios, or all be among the "
            f"methods: {listed(names, 20)}."
        )
    return [by_name.get(name) for name in names]


def as_cells(truth: Truth, method: str, size: int) -> Float[np.ndarray, " cell"]:
    """NaN where no value is given."""
    try:
        values = np.asarray(np.nan if truth is None else truth, float).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"truth for method {method!r} must be numbers, not {truth!r}.") from None
    if np.isinf(values).any():
        raise ValueError(f"truth for method {method!r} is infinite. Use NaN for an unknown value.")
    if len(values) not in (1, size):
        raise ValueError(
            f"truth has {len(values)} values for method {method!r}, which has {size} cells. Give "
            "one number, or one for each row of its frame, with NaN for an unknown one."
        )
    return np.broadcast_to(values, size)
