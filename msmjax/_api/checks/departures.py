"""Transition probabilities along a departure from the assumptions: γ, or a presmoother's shift."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from msmjax._api.checks.common import Numbers
from msmjax._api.transitions import TransitionCurves
from msmjax._base.errors import DataError, listed
from msmjax._core.sample import Weights
from msmjax._data.histories import Histories
from msmjax._estimators.base import Estimator
from msmjax._estimators.informative_censoring import InformativeCensoring
from msmjax._estimators.shifted import ShiftedPresmoother
from msmjax._estimators.statistic import Statistic, Transitions, Values
from msmjax._inference.cohort import Cohort, Times
from msmjax._inference.groups import Group, Labels, describe, reference_group, split
from msmjax._inference.options import Options

Choice = Hashable | Sequence[Hashable] | Mapping[Any, Any] | None


class Departed(Statistic):
    """The estimates at `amount` times `direction`, or their derivatives in the amount."""

    transitions: Transitions
    amount: Float[Array, ""]
    direction: Float[Array, "*state"]
    slope: bool = eqx.field(static=True)

    def _at(self, amount: Array, weights: Weights) -> Values:
        estimator: Any = self.transitions.estimator
        value = amount * self.direction
        if isinstance(estimator, InformativeCensoring):
            estimator = InformativeCensoring(gamma=value)
        else:
            shifted = ShiftedPresmoother(estimator.presmooth, shift=value)
            estimator = eqx.tree_at(lambda e: e.presmooth, estimator, shifted)
        return replace(self.transitions, estimator=estimator)(weights)

    def __call__(self, weights: Weights) -> Values:
        if not self.slope:
            return self._at(self.amount, weights)
        curves, slopes, status = jax.jvp(
            lambda amount, weights: tuple(self._at(amount, weights)),
            (self.amount, weights),
            (jnp.ones_like(self.amount), jnp.zeros_like(weights)),
            has_aux=True,
        )
        both = zip(curves, slopes, strict=True)
        return Values([jnp.where(jnp.isnan(curve), jnp.nan, x) for curve, x in both], status)


def _multipliers(option: str, choice: Choice) -> dict[Any, Any]:
    if isinstance(choice, Mapping):
        chosen = dict(choice)
    else:
        several = isinstance(choice, list | set | np.ndarray) or (
            option == "states" and isinstance(choice, tuple)
        )
        chosen = dict.fromkeys(choice if several else [choice], 1.0)  # type: ignore[arg-type]
    if not chosen:
        raise ValueError(f"{option} is empty. Name at least one, or leave it out.")
    return chosen


def _number(option: str, value: Any) -> float:
    if isinstance(value, str | Mapping) or np.ndim(value) or not np.isfinite(value):
        raise ValueError(f"{option}: the multiplier {value!r} must be a finite number.")
    return float(value)


def state_direction(data: Histories, states: Choice) -> Float[np.ndarray, " state"]:
    """The multiplier of γ in each state. A state may be named as it is, or as text."""
    living = {str(data.states[h]): h for h in data.sample.graph.transient}
    direction = np.zeros(len(data.states))
    for name, value in _multipliers("states", list(living) if states is None else states).items():
        if data.spelling(name) not in living:
            raise DataError(
                f"states: nobody can be censored in {name!r}. "
                f"The states that can be left are: {listed(list(living), 20)}."
            )
        direction[living[data.spelling(name)]] = _number("states", value)
    return direction


def group_directions(
    data: Histories, options: Options, groups: Choice, direction: np.ndarray
) -> dict[str, np.ndarray]:
    """`direction` times each group's multiplier, by the group's description."""
    every = split(data, options.by)
    if groups is None:
        spared = None if options.versus is None else reference_group(every, options.versus)
        return {describe(group.labels): direction * (group is not spared) for group in every}
    if len(every) < 2:
        raise DataError("groups names values of by. Give by= a column with at least two values.")

    def named(name: Hashable) -> Group:
        try:
            return reference_group(every, name)
        except DataError as error:
            raise DataError(str(error).replace("versus=", "groups: ", 1)) from None

    directions = {describe(group.labels): 0 * direction for group in every}
    for name, value in _multipliers("groups", groups).items():
        by_state = isinstance(value, Mapping) and direction.ndim
        factor = state_direction(data, value) if by_state else _number("groups", value)
        directions[describe(named(name).labels)] = direction * factor
    return directions


class DepartureCurves(TransitionCurves):
    """A case for each s and each amount. Every case resamples the same subjects."""

    slope = False

    def __init__(
        self,
        data: Histories,
        estimator: Estimator,
        s: ArrayLike,
        times: ArrayLike,
        parameter: str,
        amounts: Numbers,
        directions: dict[str, np.ndarray],
        by: str | Sequence[str] | None,
    ) -> None:
        super().__init__(data, estimator, s, times)
        self.cases = [case | {parameter: x} for case in self.cases for x in amounts.tolist()]
        self.parameter, self.directions, self.by = parameter, directions, by
        self.cost *= 2 if parameter == "gamma" else 1
        self._direction_of: dict[Histories, np.ndarray] = {}

    def statistic(self, subjects: Cohort, case: Labels, points: Times) -> Statistic:
        data = subjects.data
        if data not in self._direction_of:
            labels = split(data.select([0]), self.by)[0].labels
            self._direction_of[data] = np.asarray(self.directions[describe(labels)])
        transitions: Any = super().statistic(subjects, case, points)
        amount: Any = np.asarray(case[self.parameter], float)
        return Departed(transitions, amount, self._direction_of[data], self.slope)  # type: ignore[arg-type]
