"""Runs the predictions of a Cox model, for a block of patients at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msmjax._api.findings import counts
from msmjax._api.regression.cox_findings import (
    FollowUp,
    Windows,
    large_steps,
    largest_steps,
    long_stays,
)
from msmjax._api.regression.cox_stacking import fitted_models, refitted_models, stacked
from msmjax._api.regression.patients import (
    CHART,
    Patients,
    check_start,
    interval_labels,
    intervals_of,
    pair_labels,
)
from msmjax._backend.capacity import padded, reserve
from msmjax._backend.chunking import largest_axis
from msmjax._backend.keys import seed_words
from msmjax._base.choices import Form, as_numbers, check_integer
from msmjax._base.errors import DataError, FitWarning, UndefinedWarning, listed, warn
from msmjax._base.tolerances import WITHIN_ROUNDING
from msmjax._core.graph import Edge, Graph
from msmjax._data.histories import Histories
from msmjax._inference.cohort import Times
from msmjax._inference.inference import Inference, Points, Term, infer
from msmjax._inference.options import Options
from msmjax._models.collinearity import reached_by
from msmjax._models.cox_fitting import FittedCox
from msmjax._models.cox_prediction import ClockForward, ClockReset, CoxStatus, Prediction
from msmjax._models.equations import arrow
from msmjax._models.semi_markov import MAX_MOVES
from msmjax._results.estimates import Estimates

_MAX_PATHS = 1_000_000
# Patients times the slots or paths of each, in one replicate of one call.
_BLOCK_CELLS = 100_000
_DEGENERATE = {
    CoxStatus.INFINITE: "an infinite coefficient (the limit of the fit was used)",
    CoxStatus.ALIASED: "a term that is constant or collinear (it kept its estimate)",
    CoxStatus.NOT_CONVERGED: "no convergence (the limits come from the other replicates)",
}
_ALARMING_SHARE = 0.05


def _entry_times(graph: Graph, s: float, entered: float | None) -> Times:
    given = [s] if entered is None else as_numbers("entered", entered)
    if len(given) > 1 or given[0] > s:
        raise DataError(f"entered={entered!r} must be one time, at or before s = {s:g}.")
    if entered is not None and given[0] > 0 and not any(map(graph.origins, graph.transient)):
        raise DataError(
            "entered applies to a state that has a way in and a way out, and this model has none. "
            "Leave it out: the clock starts at 0."
        )
    return np.array([given[0] if graph.origins(h) else 0.0 for h in range(graph.size)])


def _windows(graph: Graph, s: float, t: float, since: Times | None) -> Windows:
    """`since` is from `_entry_times`, or None if the clock is not reset."""
    if since is None:
        return dict.fromkeys(graph.transient, (s, t))
    return {h: (0 if graph.origins(h) else s, t - since[h]) for h in graph.transient}


def _notes(status: np.ndarray, estimate: np.ndarray) -> list[str]:
    """`status` is that of the sample, then of each replicate."""
    notes, n_boot = [], len(status) - 1
    for flag, text in _DEGENERATE.items():
        if met := np.count_nonzero(status[1:] & flag):
            notes.append(f"{met:,} of {n_boot:,} refits met {text}.")
            if met > _ALARMING_SHARE * n_boot or flag == CoxStatus.NOT_CONVERGED:
                warn(notes[-1], FitWarning)
    if np.isnan(estimate).any():
        notes.append(
            f"Some predictions are undefined (NaN): a simulated path made over {MAX_MOVES:,} "
            "moves, or the fit failed. Ask for earlier times, or use fewer terms."
        )
        warn(notes[-1], UndefinedWarning)
    return notes


def _at(whole: Prediction, n_times: int, points: Points) -> Prediction:
    """Points are numbered through the times of one patient after another."""
    patient, time = np.divmod(points.astype(np.int32), n_times)
    cells = time * whole.covariates.shape[1] + patient
    return replace(whole, cells=padded(cells, *reserve("cells", [len(cells)], slack=400)))


def _joined(blocks: Sequence[Inference], n_times: int) -> Inference:
    """With the axes patient, time and curve."""
    columns = {
        name: np.hstack([block.columns[name] for block in blocks]).T.reshape(-1, n_times, len(one))
        for name, one in blocks[0].columns.items()
    }
    status = np.bitwise_or.reduce([block.status for block in blocks])
    return Inference(columns, status, max(block.undefined_replicates for block in blocks))


def _columns(results: Mapping[float, Inference]) -> dict[str, np.ndarray]:
    return {
        name: np.concatenate([result.columns[name] for result in results.values()], axis=1)
        for name in ("estimate", "std_error", "lower", "upper")
    }


def _jumps(fits: Mapping[Edge, FittedCox]) -> Times:
    return np.unique(np.concatenate([fit.problem.times for fit in fits.values()]))


def _run(
    data: Histories,
    fits: Mapping[Edge, FittedCox],
    patients: Patients,
    intervals: Mapping[float, Times],
    since: Mapping[float, Times | None],
    n_paths: int | None,
    form: Form,
    options: Options,
) -> dict[float, Inference]:
    graph, fitted, jumps = Graph(len(data.states), tuple(fits)), list(fits.values()), _jumps(fits)
    (n_slots,) = reserve("jumps", [len(jumps) + 1], slack=400)
    grid = padded(np.append(-np.inf, jumps), n_slots, np.inf)
    own_slot = np.zeros((len(fitted), len(grid)), np.int32)
    for slots, fit in zip(own_slot, fitted, strict=True):
        slots[np.searchsorted(grid, fit.problem.times)] = np.arange(len(fit.problem.times)) + 1
    models, units = (
        refitted_models(data, fitted, options.seed) if options.se else fitted_models(fitted, form)
    )

    def clock_for(s: float, times: Times) -> ClockForward | ClockReset:
        times = padded(times, reserve("predicted times", [len(times)], slack=100)[0], times[-1])
        fields: list[Any]
        if n_paths is None:
            slots = np.searchsorted(grid, np.append(s, times) * WITHIN_ROUNDING, side="right") - 1
            fields = [np.asarray(slots[0]), slots[1:]]
            return ClockForward(*fields)
        seed = seed_words(options.seed, 0, 1)
        fields = [np.maximum(grid, 0), np.asarray(s), since[s], times, seed, n_paths]
        return ClockReset(*fields)

    def predict_from(s: float, times: Times) -> Inference:
        each = max(len(grid), len(times), n_paths or 0)
        size = min(1 << (len(patients) - 1).bit_length(), max(_BLOCK_CELLS // each, 1))
        clock, blocks = clock_for(s, times), []
        # In the engine's unit of cost: the fits' rows, or the patients' matrices if those are more.
        n_rows, n_terms = largest_axis((models, units)), max(m.shape[1] for m in patients.matrices)
        matrices = max(1, graph.size**2 / 9) * (3 if form == "exponential" and not n_paths else 1)
        cost = max(1 + n_terms / 2, size * each * matrices / n_rows)
        for first in range(0, len(patients), size):
            block = [matrix[first : first + size] for matrix in patients.matrices]
            covariates = stacked(block, (size, n_terms))
            whole = Prediction(models, own_slot, covariates, clock, own_slot[0], graph, form)  # type: ignore[arg-type]
            term = Term(partial(_at, whole, len(times)), units, cost=cost)
            points = np.arange(len(block[0]) * len(times), dtype=float)
            blocks.append(infer([term], points, len(graph.pairs), "probability", options))
        return _joined(blocks, len(times))

    return {s: predict_from(s, times) for s, times in intervals.items()}


def predict_transitions(
    follow_up: FollowUp,
    fits: Mapping[Edge, FittedCox],
    new_data: Any,
    s: ArrayLike,
    times: ArrayLike | None,
    entered: float | None,
    n_paths: int | None,
    form: Form,
    options: Options,
) -> Estimates:
    """`n_paths` is None for the Markov model."""
    data, end = follow_up.data, follow_up.end
    if n_paths is not None:
        check_integer("n_paths", n_paths, 1, _MAX_PATHS)
    if failed := [arrow(data.states, e) for e, fit in fits.items() if np.isnan(fit.log_likelihood)]:
        raise DataError(f"The fit of {listed(failed)} did not converge. Give it fewer terms.")
    graph, fitted = Graph(len(data.states), tuple(fits)), list(fits.values())
    patients = Patients.of(new_data, [fit.problem.equation.design for fit in fitted])
    intervals = intervals_of(s, times, end, None if n_paths else _jumps(fits))
    check_start(max(intervals), end)
    patients.check_size(len(graph.pairs) * sum(map(len, intervals.values())))
    cells = interval_labels(intervals, pair_labels(data.states, graph.pairs))
    since = {s: _entry_times(graph, s, entered) if n_paths else None for s in intervals}
    run = partial(_run, data, fits, patients, intervals, since, n_paths)
    results = run(form, options)
    columns = _columns(results)
    estimate = columns["estimate"]
    notes = [options.describe() + (", each refitting the model" if options.se else "")]
    notes += follow_up.left_out
    if n_paths:
        columns["mc_error"] = np.sqrt(estimate * (1 - estimate) / n_paths)
        notes.append(
            f"{n_paths:,} simulated paths from each state; the Monte Carlo standard error "
            f"(mc_error) is at most {0.5 / np.sqrt(n_paths):.2g}."
        )
    notes += _notes(np.bitwise_or.reduce([result.status for result in results.values()]), estimate)
    unknown, more = patients.unknown_hazards(data.states, graph, [fit.aliasing for fit in fitted])
    undefined = reached_by(graph, unknown)[:, None]
    columns = {name: np.where(undefined, np.nan, values) for name, values in columns.items()}
    notes += more

    windows = [_windows(graph, s, ends[-1], since[s]) for s, ends in intervals.items()]
    notes += follow_up.moves_at_zero() if 0 in intervals else []
    notes += follow_up.past_the_end(intervals[min(intervals)])
    if n_paths:
        # Whole curves run to the end of follow-up, which no later stay can span.
        asked = times is not None or entered is not None
        notes += long_stays(data, fits, windows[0], warns=asked)
    else:
        notes += follow_up.empty_states(graph, max(intervals))
    if form == "product":
        steps = np.max([largest_steps(fits, patients, ~unknown, each) for each in windows], axis=0)
        plain = replace(options, se=None, ci="linear", n_boot=None)
        notes += large_steps(
            steps,
            fitted[0].problem.ties,
            patients,
            cells,
            columns["estimate"],
            lambda: _columns(run("exponential", plain))["estimate"],
        )
    at_risk = np.vstack([follow_up.at_risk(graph, ends) for ends in intervals.values()])
    columns["at_risk"] = np.broadcast_to(at_risk, estimate.shape)
    title = f"Predicted transition probabilities, Cox {'semi-' if n_paths else ''}Markov model"
    return Estimates(
        title + (", exponential form" if form == "exponential" else ""),
        patients.frame(cells, columns),
        notes,
        replace(CHART, steps=n_paths is None, whole_curves=times is None, follow_up=end),
        [*patients.groups, "s"],
        [{"s": start, **counts(result)} for start, result in results.items()],
    )
