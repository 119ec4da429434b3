"""One Cox model: its rows on a grid of event times, its fit and its covariance."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from msmjax._analyses.regression.equations import Equation
from msmjax._analyses.regression.reporting import (
    Square,
    Vector,
    fit_warning,
    no_events,
    refuse_collinear,
    sandwich,
)
from msmjax._analyses.regression.spells import people_and_weights
from msmjax._batch.capacity import padded, reserve
from msmjax._errors import listed
from msmjax._kernels.cox import CoxRows, Ties, fit_cox, score_residuals
from msmjax._tables.histories import Histories

_fit, _residuals = eqx.filter_jit(fit_cox), eqx.filter_jit(score_residuals)
_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class CoxProblem:
    equation: Equation
    event: Bool[np.ndarray, " spell"]
    # The distinct event times; slot k + 1 is `times[k]`.
    times: Float[np.ndarray, " time"]
    ties: Ties

    @staticmethod
    def of(equation: Equation, target: int, ties: Ties) -> "CoxProblem":
        event = equation.spells.target == target
        return CoxProblem(equation, event, np.unique(equation.spells.exit[event]), ties)

    def rows(self, n_rows: int, n_slots: int, n_terms: int, weight: np.ndarray | None) -> CoxRows:
        """Padded to these sizes. `weight` is each subject's sampling weight."""
        spells, matrix = self.equation.spells, self.equation.matrix
        entry, exit = (
            np.searchsorted(self.times, times, side="right").astype(np.int32)
            for times in (spells.start, spells.exit)
        )
        return CoxRows(
            np.pad(matrix, [(0, n_rows - len(matrix)), (0, n_terms - matrix.shape[1])]),  # type: ignore[arg-type]
            padded(entry, n_rows),
            padded(exit, n_rows),
            padded(self.event, n_rows),
            n_slots,
            self.ties,
            None if weight is None else padded(weight[spells.subject], n_rows, 1),
        )


@dataclass(frozen=True, eq=False)
class FittedCox:
    problem: CoxProblem
    # Where the search stopped, which is finite even for an infinite coefficient.
    coefficients: Vector
    # See `CoxFit.hazard`.
    hazard: Float[np.ndarray, " slot"]
    offset: float
    # As they are reported.
    coef: Vector
    std_error: Vector
    log_likelihood: float
    notes: list[str]


def _inverse(information: Square) -> Square:
    size = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), np.inf))
    scale = np.outer(size, size)
    return np.linalg.pinv(information / scale, rcond=1e-14, hermitian=True) / scale


def fit_transition(data: Histories, problem: CoxProblem, name: str, robust: bool) -> FittedCox:
    terms, subject = problem.equation.design.terms, problem.equation.spells.subject
    zeros, unknown = np.zeros(len(terms)), np.full(len(terms), np.nan)
    if not len(problem.times):
        return FittedCox(problem, zeros, np.zeros(1), 0, unknown, unknown, 0, [no_events(name)])
    count, weight = people_and_weights(data)
    n_rows, n_slots = reserve("cox", [len(subject), len(problem.times) + 1])
    sampling_weight = None if data.weight is None else weight
    weights = padded((count * weight)[subject, None], n_rows)
    with jax.enable_x64(True):
        rows = jax.device_put(problem.rows(n_rows, n_slots, len(terms), sampling_weight))

        def run(steps: int) -> Any:
            fit = _fit(rows, weights, zeros, np.asarray(steps))  # type: ignore[arg-type]
            return jax.tree.map(lambda x: np.asarray(x)[..., 0], fit)

        # Collinearity is judged at 0, where an infinite coefficient cannot be mistaken for it.
        at_zero = run(0)
        constant = np.ptp(problem.equation.matrix, axis=0) ** 2 * weights[:, 0].sum() * 1e-13
        varies = np.diag(at_zero.information) > constant
        information = at_zero.information * np.outer(varies, varies)
        refuse_collinear(name, terms, information, at_zero.aliased | ~varies)
        fit = run(_MAX_STEPS)
        usable = np.isfinite(fit.information).all()
        covariance = _inverse(fit.information) if usable else np.diag(unknown)
        if robust and terms:
            scores = np.asarray(_residuals(rows, weights, fit.coefficients[:, None]))
            covariance = sandwich(data, subject, scores[: len(subject), :, 0], covariance)
    infinite, notes = fit.unbounded | fit.aliased, []
    coef = np.where(infinite, np.copysign(np.inf, fit.coefficients), fit.coefficients)
    if not fit.converged:
        coef = unknown
        notes.append(
            f"The fit of transition {name} did not converge, so it has no estimates. The usual "
            "cause is an infinite coefficient: the terms put the events in perfect order. Give "
            "this transition fewer terms."
        )
    elif infinite.any():
        notes.append(
            f"For transition {name}, the coefficient of "
            f"{listed([term for term, bad in zip(terms, infinite, strict=True) if bad])} is "
            "infinite: the likelihood rises without end, as when a category has no events. "
            "Predictions use the limit. Merge categories, or give this transition fewer terms."
        )
    return FittedCox(
        problem,
        fit.coefficients if fit.converged else unknown,
        fit.hazard[: len(problem.times) + 1],
        float(fit.offset),
        coef,
        np.sqrt(np.where(np.isfinite(coef), np.abs(np.diag(covariance)), np.nan)),
        float(fit.log_likelihood) if fit.converged else np.nan,
        [fit_warning(note) for note in notes],
    )
