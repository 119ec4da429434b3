"""One Cox model: its rows on a grid of event times, its fit and its covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array
from msmjax._backend.module import tree_map
from msmjax._backend.programs import Program, compiled
from msmjax._backend.sizes import padded, reserve
from msmjax._backend.threads import on_each_device, on_host
from msmjax._base.choices import CoxTies, Form
from msmjax._base.errors import listed
from msmjax._data.histories import Histories
from msmjax._data.people import people_of
from msmjax._models.collinearity import Aliasing
from msmjax._models.cox import CoxFit, CoxRows, fit_cox, score_residuals
from msmjax._models.equations import Equation
from msmjax._models.reporting import Square, Vector, fit_warning, no_events, sandwich
from msmjax._models.spells import sampling_weights


@compiled()
def _fit(rows: CoxRows, weights: Array, start: Vector, steps: Int[Array, ""]) -> CoxFit:
    return tree_map(lambda x: x[..., 0], fit_cox(rows, weights, start, steps))


_residuals = Program(score_residuals)
_MAX_STEPS = 100
# Rows times terms times Newton steps: about a second.
_CELLS_IN_A_CALL = 30_000_000


@dataclass(frozen=True, eq=False)
class CoxProblem:
    equation: Equation
    event: Bool[np.ndarray, " spell"]
    # The distinct event times; slot k + 1 is `times[k]`.
    times: Float[np.ndarray, " time"]
    ties: CoxTies

    @staticmethod
    def of(equation: Equation, target: int, ties: CoxTies) -> "CoxProblem":
        event = equation.spells.target == target
        return CoxProblem(equation, event, np.unique(equation.spells.exit[event]), ties)

    def without(self, terms: Bool[np.ndarray, " term"]) -> "CoxProblem":
        """These columns become zeros, which the fit passes over, so that no shape changes."""
        return replace(self, equation=replace(self.equation, matrix=self.equation.matrix * ~terms))

    def rows(self, n_rows: int, n_slots: int, n_terms: int, weight: np.ndarray | None) -> CoxRows:
        """Padded to these sizes. `weight` is each spell's sampling weight."""
        spells, matrix = self.equation.spells, self.equation.matrix
        ends = spells.start, spells.exit
        entry, exit = (np.searchsorted(self.times, x, side="right").astype(np.int32) for x in ends)
        matrix = np.pad(matrix, [(0, n_rows - len(matrix)), (0, n_terms - matrix.shape[1])])
        entry, exit, event = (padded(column, n_rows) for column in (entry, exit, self.event))
        weight = None if weight is None else padded(weight, n_rows, 1)
        return CoxRows(matrix, entry, exit, event, n_slots, self.ties, weight)


@dataclass(frozen=True, eq=False)
class FittedCox:
    # Without the aliased terms.
    problem: CoxProblem
    aliasing: Aliasing
    # Where the search stopped, which is finite even for an infinite coefficient.
    coefficients: Vector
    # See `CoxFit.hazard` and `CoxFit.chance`.
    baselines: dict[Form, Float[np.ndarray, " slot"]]
    offset: float
    # As they are reported.
    coef: Vector
    std_error: Vector
    log_likelihood: float

    @property
    def n_slots(self) -> int:
        return len(self.problem.times) + 1


def _inverse(information: Square) -> Square:
    size = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), np.inf))
    scale = np.outer(size, size)
    return np.linalg.pinv(information / scale, rcond=1e-14, hermitian=True) / scale


def _in_short_calls(run: Callable[[Vector, int], CoxFit], at_zero: CoxFit, cells: int) -> CoxFit:
    """A large fit takes a few Newton steps per call, so that it can be interrupted."""
    steps = min(max(_CELLS_IN_A_CALL // cells, 1), _MAX_STEPS)
    best, start = at_zero, at_zero.coefficients
    for _ in range(_MAX_STEPS // steps):
        fit = run(start, steps)
        if fit.converged:
            break
        # A call's last step is untried, and may have overshot.
        if fit.log_likelihood >= best.log_likelihood - 1e-9 * abs(best.log_likelihood):
            best, start = fit, fit.coefficients
        else:
            beyond = fit.coefficients if start is best.coefficients else start
            start = (best.coefficients + beyond) / 2
    return fit


def _run_away(fit: CoxFit, covariance: Square, at_zero: CoxFit, ranges: Vector) -> np.ndarray:
    """Huge coefficients whose information has vanished. Under delayed entry, rounding in the risk
    sets can end their search before Newton's steps show them to be unbounded."""
    size, variance = np.abs(fit.coefficients), np.abs(np.diag(covariance))
    huge = (size * ranges > 10) & (variance > (5 * size) ** 2)
    return huge & (variance > 1e4 * np.diag(_inverse(at_zero.information))) if huge.any() else huge


def fit_transition(data: Histories, problem: CoxProblem, robust: bool) -> FittedCox:
    spells, matrix = problem.equation.spells, problem.equation.matrix
    n_spells, n_terms = matrix.shape
    zeros, unknown = np.zeros(n_terms), np.full(n_terms, np.nan)
    if not len(problem.times):
        nothing: dict[Form, np.ndarray] = {"product": np.zeros(1), "exponential": np.zeros(1)}
        return FittedCox(problem, Aliasing.none(n_terms), zeros, nothing, 0, unknown, unknown, 0)
    weight = sampling_weights(data, spells)
    n_rows, n_slots = reserve("cox", [n_spells, len(problem.times) + 1])
    sampling_weight = None if data.weight is None else weight
    weights = padded((people_of(data)[spells.subject] * weight)[:, None], n_rows)
    ranges = np.ptp(matrix, axis=0)
    (rows,) = on_each_device(problem.rows(n_rows, n_slots, n_terms, sampling_weight), spread=False)

    def run(start: Vector, steps: int) -> CoxFit:
        return on_host(_fit(rows, weights, start, np.asarray(steps)))

    # Collinearity is judged at 0, where an infinite coefficient cannot be mistaken for it.
    at_zero = run(zeros, 0)
    varies = np.diag(at_zero.information) > 1e-13 * ranges**2 * weights[:, 0].sum()
    aliased = at_zero.aliased | ~varies
    aliasing = Aliasing.none(n_terms)
    if aliased.any():
        information = at_zero.information * np.outer(varies, varies)
        aliasing = Aliasing.of(aliased, information, matrix[on_host(rows).watched[:n_spells]])
        problem = problem.without(aliased)
        rows = problem.rows(n_rows, n_slots, n_terms, sampling_weight)
        (rows,) = on_each_device(rows, spread=False)
        at_zero = run(zeros, 0)
    fit = _in_short_calls(run, at_zero, n_rows * (n_terms + 1))
    usable = np.isfinite(fit.information).all()
    covariance = _inverse(fit.information) if usable else np.diag(unknown)
    infinite = fit.unbounded | fit.aliased | _run_away(fit, covariance, at_zero, ranges)
    if robust and n_terms:
        scores = np.asarray(_residuals(rows, weights, fit.coefficients[:, None]))
        covariance = sandwich(data, spells, scores[:n_spells, :, 0], covariance)
    coef = np.where(infinite, np.copysign(np.inf, fit.coefficients), fit.coefficients)
    coef = np.where(aliased | ~fit.converged, np.nan, coef)
    own_slots = slice(len(problem.times) + 1)
    baselines: dict = {"product": fit.chance[own_slots], "exponential": fit.hazard[own_slots]}
    std_error = np.sqrt(np.where(np.isfinite(coef), np.abs(np.diag(covariance)), np.nan))
    stopped = fit.coefficients if fit.converged else unknown
    value = float(fit.log_likelihood) if fit.converged else np.nan
    offset = float(fit.offset)
    return FittedCox(problem, aliasing, stopped, baselines, offset, coef, std_error, value)


def report_fit(fit: FittedCox, name: str) -> list[str]:
    """Warn of a degenerate fit."""
    if not len(fit.problem.times):
        return [no_events(name)]
    if np.isnan(fit.log_likelihood):
        note = (
            f"The fit of transition {name} did not converge, so it has no estimates. The usual "
            "cause is an infinite coefficient: the terms put the events in perfect order. Give "
            "this transition fewer terms."
        )
        return [fit_warning(note)]
    terms = fit.problem.equation.design.terms
    if infinite := [terms[k] for k in np.flatnonzero(np.isinf(fit.coef))]:
        note = (
            f"For transition {name}, the coefficient of {listed(infinite)} is infinite: the "
            "likelihood rises without end, as when a category has no events. Predictions use the "
            "limit. Merge categories, or give this transition fewer terms."
        )
        return [fit_warning(note)]
    return []
