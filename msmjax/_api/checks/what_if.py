"""Sensitivity analysis: what if censoring is informative, or the presmoother is off?"""

import re
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from msmjax._api.assemble import result_of
from msmjax._api.checks import departures
from msmjax._api.checks.common import times_or_quartiles
from msmjax._api.checks.departures import Choice, DepartureCurves, tipping_points
from msmjax._api.data_notes import refuse_changing_weights
from msmjax._api.engine import backend_for
from msmjax._backend.active import computing
from msmjax._base import choices
from msmjax._base.checks import as_numbers, refuse_taken_names
from msmjax._base.errors import DataError, MsmWarning, listed, warn
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._data.read import Source
from msmjax._estimators.aalen_johansen import AalenJohansen
from msmjax._estimators.base import Estimator
from msmjax._estimators.informative_censoring import LARGEST_DEPARTURE, InformativeCensoring
from msmjax._estimators.names import Method, Presmooth, as_estimator, name_of
from msmjax._inference.groups import by_names, read_complete
from msmjax._inference.options import Options
from msmjax._results.estimates import Estimates
from msmjax._results.sensitivity import Sensitivity

_DEFAULT_GAMMA = np.linspace(-2, 2, 9)
_TIPPING_COLUMNS = ("derivative", "significant", "vanishes_at", "not_significant_at")


def _once_each(texts: Iterable[str], parameter: str) -> list[str]:
    """What is said for every amount is said once."""
    return list(dict.fromkeys(re.sub(rf", {parameter} = [^,]+,", ",", text) for text in texts))


def _departing(estimator: Estimator, parameter: str, data: Histories, states: Choice) -> tuple:
    """The estimator that takes the parameter, and the parameter's multipliers."""
    presmoothed = getattr(estimator, "presmooth", None) is not None
    if parameter == "shift":
        if not presmoothed:
            raise ValueError(
                f"shift moves a presmoother, and method {name_of(estimator)!r} has none. "
                "Use paj, kmpw, plm or plmaj."
            )
        if states is not None:
            raise ValueError("states goes with gamma; a shift applies to every state.")
        return estimator, np.ones(())
    if type(estimator) is not AalenJohansen or presmoothed:
        raise ValueError(
            f"gamma is defined for method 'aj', not for {name_of(estimator)!r}. "
            "Leave method out, or give shift= for a presmoothed method."
        )
    model = InformativeCensoring(gamma=0.0)
    if reason := model.objection(data.graph, data.ranked.sampling):
        raise DataError(f"The model of informative censoring {reason}.")
    return model, departures.state_direction(data, states)


def _scope(parameter: str, directions: dict[str, np.ndarray], data: Histories) -> str:
    """Where the parameter applies, in words."""

    def times(factor: float, name: str) -> str:
        return name if factor == 1 else f"{name} (times {factor:g})"

    def place(group: str, direction: np.ndarray) -> str:
        if not direction.ndim:
            return "for " + times(float(direction), group or "everyone")
        states = [times(x, str(data.states[h])) for h, x in enumerate(direction) if x]
        where = f"in state{'s' * (len(states) > 1)} {listed(states, 20)}"
        return where + (f" for {group}" if group else "")

    places = "; ".join(place(g, x) for g, x in directions.items() if x.any()) or "nowhere"
    if parameter == "shift":
        return f"The shift is added to the presmoother's linear predictor {places}"
    return f"After censoring, hazards are exp(gamma) times those of the observed {places}"


@checks_keywords
def sensitivity(
    data: Source,
    *,
    gamma: ArrayLike | None = None,
    shift: ArrayLike | None = None,
    states: Choice = None,
    groups: Choice = None,
    method: Method | None = None,
    s: ArrayLike = 0,
    times: ArrayLike | None = None,
    by: str | Sequence[str] | None = None,
    versus: Hashable | None = None,
    given: Mapping[str, ArrayLike] | None = None,
    kernel: choices.Kernel = "gaussian",
    bandwidth: float | None = None,
    local_linear: bool = False,
    missing: choices.Missing | None = None,
    presmooth: Presmooth = None,
    ties: choices.TieRule | None = None,
    denominator: choices.Denominator | None = None,
    se: choices.StandardError | None = "auto",
    ci: choices.IntervalKind = "auto",
    level: float = 0.95,
    band: bool = False,
    cluster: str | None = None,
    resampling: choices.Resampling = "ordinary",
    n_boot: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    max_memory: float | str = "2GB",
    precision: choices.Precision = "float64",
    backend: choices.Backend = "auto",
) -> Sensitivity:
    """Transition probabilities, limits and exact derivatives as an assumption is given up.

    Args:
        data: `Histories`, or anything that `read` takes.
        gamma: log hazard ratios of the censored to those still observed; -2 to 2 by default.
            0 is independent censoring, and so `aj`.
        shift: in place of `gamma`, numbers to add to the presmoother's linear predictor.
        states: where gamma applies: states, or a mapping from states to multipliers of gamma.
        groups: the same for the groups of `by`; a group may map to a mapping of states.
            The default is every group but `versus`.
        method: for `shift`, a presmoothed method; paj by default.
        s: one or several starting times.
        times: by default, the quartiles of the moves after s.
        versus: with it the result has tipping points, and 0 is added to the values of the
            parameter. The other options are those of `transition_probabilities`.

    Returns:
        A result with `tipping_points()`. Its frame is that of `transition_probabilities`, with
        gamma or shift after s, and the estimate's derivative in it after at_risk.

    >>> import msmjax as msm
    >>> fit = msm.sensitivity(msm.datasets.colon(), gamma=[-1, 1], s=365, times=[2600], se=None)
    >>> fit.to_frame().query("from_state == 1 and to_state == 3")["estimate"].round(4).tolist()
    [0.3308, 0.377]
    """
    if gamma is not None and shift is not None:
        raise ValueError("Give either gamma or shift, and make a second call for the other.")
    parameter, values = ("gamma", gamma) if shift is None else ("shift", shift)
    amounts = as_numbers(parameter, _DEFAULT_GAMMA if values is None else values, least=-np.inf)
    method = method or ("aj" if shift is None else "paj")
    options = Options.of(locals())
    estimator = as_estimator(method, presmooth=presmooth, ties=ties, denominator=denominator)
    (histories, dropped), name = read_complete(data, options), name_of(estimator)
    refuse_changing_weights(histories, "sensitivity")
    estimator, direction = _departing(estimator, parameter, histories, states)
    directions = departures.group_directions(histories, options, groups, direction)
    largest = np.abs(amounts).max() * np.abs(list(directions.values())).max()
    if largest > LARGEST_DEPARTURE:
        raise ValueError(
            f"{parameter} reaches {largest:g}, but it is on a log scale and must lie within "
            f"±{LARGEST_DEPARTURE}. A ratio of 2 is 0.69."
        )
    refuse_taken_names([*by_names(by), *(options.given or ())], _TIPPING_COLUMNS)
    amounts = amounts if options.versus is None else np.union1d(amounts, [0.0])
    at = times_or_quartiles(histories, s, times)
    plain = replace(options, se=None, ci="auto", band=False, n_boot=None)
    plain = replace(plain, cluster=None, resampling="ordinary")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MsmWarning)
        estimand = DepartureCurves(histories, estimator, s, at, parameter, amounts, directions)
        estimand.title = f"Sensitivity to {parameter}, method {name}"
        fit = result_of(estimand, histories, options, Estimates, dropped)
        frame = fit.to_frame()
        tipping = None
        if options.versus is not None:
            with computing(backend_for(estimand, histories, plain)):
                tipping = tipping_points(estimand, histories, options, frame)
    for category in dict.fromkeys(warning.category for warning in caught):
        texts = (str(warning.message) for warning in caught if warning.category is category)
        for text in _once_each(texts, parameter):
            warn(text, category)  # type: ignore[arg-type]

    estimand.slope, estimand.scale = True, "real"
    with warnings.catch_warnings():
        # The same data has just given them.
        warnings.simplefilter("ignore", MsmWarning)
        # Only JAX's derivatives are exact at a kink, so NumPy's have to be asked for.
        plain = replace(plain, backend="numpy" if backend == "numpy" else "jax")
        slopes = result_of(estimand, histories, plain, Estimates).to_frame()
        frame["derivative"] = slopes["estimate"]
    if versus is not None:
        frame["p_value"] = frame.pop("p_value")
    notes = _once_each(fit.notes, parameter)
    notes.insert(1, _scope(parameter, directions, histories))
    return Sensitivity(fit.title, frame, notes, parameter, tipping)
