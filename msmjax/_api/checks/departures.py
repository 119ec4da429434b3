"""Transition probabilities along a departure from the assumptions, and its tipping points."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from msmjax._api.engine import prepare_cohorts
from msmjax._api.time_curves import start_of
from msmjax._api.transitions import TransitionCurves
from msmjax._backend.active import Array, xp
from msmjax._backend.module import field, with_fields
from msmjax._backend.primitives import with_slope
from msmjax._base.errors import DataError, listed
from msmjax._core.sample import Weights
from msmjax._core.statistic import Curve, Status, Values
from msmjax._data.histories import Histories
from msmjax._estimators.base import Estimator
from msmjax._estimators.presmoothing import PresmoothableEstimator
from msmjax._estimators.shifted import ShiftedPresmoother
from msmjax._estimators.transitions import Located, Transitions
from msmjax._hypotheses.regression_tests import Row
from msmjax._inference.cohort import Cohort, Instants, Labels
from msmjax._inference.conditioning import conditioned
from msmjax._inference.groups import describe, reference_group, split
from msmjax._inference.options import Options
from msmjax._inference.task import Task, evaluate
from msmjax._results.curve_plots import parts

Choice = Hashable | Sequence[Hashable] | Mapping | None
AlongAmount = Callable[[float], float]
# A difference this small is rounding.
_NOTHING = 1e-12


class Departed(Transitions):
    """The estimates at `amount` times `direction`, or their derivatives in the amount."""

    amount: Float[Array, ""]
    direction: Float[Array, "*state"]
    slope: bool = field(static=True)

    def values(self, data: Located, weights: Weights) -> Values:
        def at(amount: Array) -> tuple[list[Curve], Status]:
            estimator, value = self.estimator, amount * self.direction
            if isinstance(estimator, PresmoothableEstimator) and estimator.presmooth is not None:
                shifted = with_fields(ShiftedPresmoother(estimator.presmooth, shift=0), shift=value)
                estimator = with_fields(estimator, presmooth=shifted)
            else:
                estimator = with_fields(estimator, gamma=value)
            curves, status = Transitions(estimator, self.s, self.times).values(data, weights)
            return curves, status

        if not self.slope:
            return Values(*at(self.amount))
        curves, slopes, status = with_slope(at, self.amount)
        both = zip(curves, slopes, strict=True)
        return Values([xp.where(xp.isnan(curve), xp.nan, x) for curve, x in both], status)


def _multipliers(option: str, choice: Choice) -> dict:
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


def _number(option: str, value: float) -> float:
    if isinstance(value, str | Mapping) or np.ndim(value) or not np.isfinite(value):
        raise ValueError(f"{option}: the multiplier {value!r} must be a finite number.")
    return float(value)


def state_direction(data: Histories, states: Choice) -> Float[np.ndarray, " state"]:
    """The multiplier of γ in each state. A state may be named as it is, or as text."""
    living = {str(data.states[h]): h for h in data.graph.transient}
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

    def named(name: Hashable) -> Cohort:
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
        amounts: Array,
        directions: dict[str, np.ndarray],
    ) -> None:
        super().__init__(data, estimator, s, times)
        self.cases = [case | {parameter: x} for case in self.cases for x in amounts.tolist()]
        self.parameter, self.directions, self.has_gradient = parameter, directions, False
        self.cost *= 2 if parameter == "gamma" else 1

    def task(self, cohort: Cohort, case: Labels, points: Instants) -> Task:
        interval = self.interval(cohort, start_of(case), points)
        amount = np.asarray(case[self.parameter], float)
        direction = np.asarray(self.directions[describe(cohort.labels)])
        return cohort.task(Departed(self.estimator, *interval, amount, direction, self.slope))


def nearest_zero(curve: AlongAmount, amounts: Array, values: Array) -> float:
    """Where a curve that is positive at 0 first reaches zero, on either side; NaN if it does not
    within `amounts`, at which it has `values`."""
    from scipy.optimize import brentq

    origin, roots = int(np.flatnonzero(amounts == 0)[0]), []
    for side in (range(origin, len(amounts)), range(origin, -1, -1)):
        crossed = next((k for k in side if not values[k] > _NOTHING), None)
        if crossed is None or np.isnan(values[crossed]):
            continue
        if crossed == origin or values[crossed] > -_NOTHING:
            roots.append(amounts[crossed])
        else:
            roots.append(brentq(curve, amounts[crossed - side.step], amounts[crossed], xtol=1e-9))
    return float(min(roots, key=abs, default=np.nan))


def _tipping_point(rows: pd.DataFrame, parameter: str, exact: AlongAmount) -> Row:
    """The estimate is exact at every amount. The limit's distance from it changes slowly, and is
    interpolated, which spares a bootstrap for each step of the search."""
    amounts, estimate = rows[parameter].to_numpy(), rows["estimate"].to_numpy()
    at_zero = rows[amounts == 0].iloc[0]
    sign = -1 if at_zero["estimate"] < 0 else 1
    limit = sign * rows["upper" if sign < 0 else "lower"].to_numpy()
    margin, significant = sign * estimate - limit, bool(limit[amounts == 0][0] > _NOTHING)

    def nearer_limit(amount: float) -> float:
        return sign * exact(amount) - float(np.interp(amount, amounts, margin))

    return {name: at_zero[name] for name in ("estimate", "lower", "upper")} | {
        "significant": significant,
        "vanishes_at": nearest_zero(lambda x: sign * exact(x), amounts, sign * estimate),
        "not_significant_at": nearest_zero(nearer_limit, amounts, limit) if significant else np.nan,
    }


def tipping_points(
    estimand: DepartureCurves, data: Histories, options: Options, frame: pd.DataFrame
) -> pd.DataFrame:
    """A row for each difference in `frame`, the estimates of `estimand`."""
    cohorts, parameter = prepare_cohorts(estimand, data, options), estimand.parameter
    reference = reference_group(cohorts, options.versus)
    by_labels = {tuple(cohort.labels.values()): cohort for cohort in cohorts}
    times = np.asarray(estimand.times)
    pairs = list(zip(*estimand.curves.values(), strict=True))

    def estimates(cohort: Cohort, given: tuple, s: float, amount: float) -> np.ndarray:
        task = estimand.task(cohort, {"s": s, parameter: amount}, times)
        return evaluate(conditioned(task, cohort, dict(given)), len(times))[0]

    @cache
    def differences(group: tuple, given: tuple, s: float, amount: float) -> np.ndarray:
        own, other = (estimates(x, given, s, amount) for x in (by_labels[group], reference))
        return own - other

    def exact(key: Row, amount: float) -> float:
        group = tuple(key[name] for name in reference.labels)
        given = tuple((name, float(key[name])) for name in options.given or ())
        table = differences(group, given, float(key["s"]), float(amount))
        curve = pairs.index((key["from_state"], key["to_state"]))
        return float(table[curve, np.searchsorted(times, key["time"])])

    keys = list(frame.columns[: frame.columns.get_loc("estimate")].drop(parameter))
    usable = [(key, part) for key, part in parts(frame, keys) if (part[parameter] == 0).any()]
    rows = [key | _tipping_point(part, parameter, partial(exact, key)) for key, part in usable]
    found = ["estimate", "lower", "upper", "significant", "vanishes_at", "not_significant_at"]
    return pd.DataFrame(rows, columns=keys + found)
