"""The smallest departure at which a difference between groups vanishes, or is no longer clear."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from msmjax._api.checks.common import Numbers
from msmjax._api.checks.departures import DepartureCurves
from msmjax._api.engine import Arm, prepare_arms
from msmjax._data.histories import Histories
from msmjax._hypotheses.wald import Row
from msmjax._inference.groups import reference_group
from msmjax._inference.inference import evaluate
from msmjax._inference.options import Options
from msmjax._results.curve_plots import parts

Curve = Callable[[float], float]
# A difference this small is rounding.
_NOTHING = 1e-12


def nearest_zero(curve: Curve, amounts: Numbers, values: Numbers) -> float:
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


def _tipping_point(rows: pd.DataFrame, parameter: str, exact: Curve) -> Row:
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
    quantity: DepartureCurves, data: Histories, options: Options, frame: pd.DataFrame
) -> pd.DataFrame:
    """A row for each difference in `frame`, the estimates of `quantity`."""
    arms, parameter = prepare_arms(quantity, data, options), quantity.parameter
    reference = arms[reference_group([arm.group for arm in arms], options.versus).number]
    by_labels = {tuple(arm.group.labels.values()): arm for arm in arms}
    times: Any = quantity.times
    pairs = list(zip(*quantity.curves.values(), strict=True))

    def estimates(arm: Arm, given: tuple, s: float, amount: float) -> np.ndarray:
        term = arm.term(quantity, dict(given), {"s": s, parameter: amount})
        return evaluate(term.statistic(times), term.units, len(times))[0]

    @cache
    def differences(group: tuple, *where: Any) -> np.ndarray:
        return estimates(by_labels[group], *where) - estimates(reference, *where)

    def exact(key: Row, amount: float) -> float:
        group = tuple(key[name] for name in reference.group.labels)
        given = tuple((name, float(key[name])) for name in options.given or ())
        table = differences(group, given, float(key["s"]), float(amount))
        curve = pairs.index((key["from_state"], key["to_state"]))
        return float(table[curve, np.searchsorted(times, key["time"])])

    keys = [
        name for name in frame.columns[: frame.columns.get_loc("estimate")] if name != parameter
    ]
    rows = [
        key | _tipping_point(part, parameter, partial(exact, key))
        for key, part in parts(frame, keys)
        if (part[parameter] == 0).any()
    ]
    found = ["estimate", "lower", "upper", "significant", "vanishes_at", "not_significant_at"]
    return pd.DataFrame(rows, columns=keys + found)
