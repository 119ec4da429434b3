"""The classical tests of a regression: Wald's, and Hosmer and Lemeshow's for a presmoother."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from msmjax._backend.active import Array, xp
from msmjax._backend.module import tree_leaves
from msmjax._backend.programs import compiled
from msmjax._backend.sizes import padded, reserve
from msmjax._estimators.binary_regression import BinaryRegression, linear_predictor
from msmjax._estimators.logistic import Logistic, NaturalSplines
from msmjax._estimators.presmoothing import Regression
from msmjax._hypotheses.model_check import FlagModel
from msmjax._hypotheses.p_values import chi_squared_p_values
from msmjax._models.design import Matrix

Row = dict[str, Any]


def wald_test(estimate: float, std_error: float) -> Row:
    z = estimate / std_error
    p_value = math.erfc(abs(z) / math.sqrt(2))
    return {"estimate": estimate, "std_error": std_error, "statistic": z, "p_value": p_value}


def hosmer_lemeshow(
    flags: Bool[np.ndarray, " stay"], fitted: Float[np.ndarray, " stay"], bins: int, lost_df: int
) -> Row:
    """Observed against expected events, in bins cut at the quantiles of the fitted values."""
    # A cut between two values parts the rows as the lower one does, and rounding cannot move it.
    cuts = np.unique(np.sort(fitted)[(len(fitted) - 1) * np.arange(bins + 1) // bins])
    number = np.unique(np.searchsorted(cuts[1:-1], fitted), return_inverse=True)[1]
    seen, expected, unexpected = (np.bincount(number, x) for x in (flags, fitted, 1 - fitted))
    variance = expected * unexpected / (expected + unexpected)
    df = len(seen) - lost_df
    if df < 1:
        return {"note": "too few distinct fitted values"}
    statistic = ((seen - expected) ** 2 / np.maximum(variance, 1e-12)).sum()
    note = "rough: a bin expects under 1 case" if min(*expected, *unexpected) < 1 else ""
    p_value = float(chi_squared_p_values(statistic, df))
    return {"statistic": statistic, "df": df, "p_value": p_value, "note": note}


@compiled()
def _binary_fit(regression: BinaryRegression, problem: Regression) -> tuple[Array, Array, Array]:
    """The columns, the linear predictor, and each row's Fisher information about it."""
    design, coefficients, _ = regression.coefficients(problem)
    predictor = linear_predictor(design, coefficients)
    up, down = (regression.log_likelihood(predictor, xp.full((1, 1), y))[1] for y in (1.0, 0.0))
    return regression.columns(problem), predictor[:, 0], -(up * down)[:, 0]


def _term_names(regression: BinaryRegression, model: FlagModel, count: int) -> list[str]:
    df = regression.df if isinstance(regression, NaturalSplines) else 1
    names: Sequence[str] = model.regressor_names
    if regression.features is not None:
        names = [f"feature {k + 1}" for k in range(count // df)]
    return [f"{name}, spline {k}" if k else name for name in names for k in range(df)]


def _wald_rows(
    columns: Matrix, predictors: Matrix, information: Array, names: list[str], outcomes: list[str]
) -> list[Row]:
    """Coefficients in the data's units, from predictors [outcome, stay] and each row's
    information [outcome, outcome, stay]. A column that the earlier ones determine has none."""
    mean, spread = columns.mean(axis=0), np.ptp(columns, axis=0)
    spread[spread == 0] = np.inf
    design = np.column_stack([np.ones(len(columns)), (columns - mean) / spread])
    to_units = np.diag([1, *(1 / spread)])
    to_units[0, 1:] = -mean / spread
    kept = [0]
    for term in range(1, design.shape[1]):
        if np.linalg.matrix_rank(design[:, [*kept, term]], rtol=1e-8) > len(kept):
            kept.append(term)
    design, to_units = design[:, kept], np.kron(np.eye(len(outcomes)), to_units[:, kept])
    whole = np.block([[design.T * part @ design for part in row] for row in information])
    estimates = to_units @ np.linalg.lstsq(design, predictors.T)[0].T.ravel()
    variances = np.diag(to_units @ np.linalg.pinv(whole, hermitian=True, rtol=0) @ to_units.T)
    prefixes = ["" if outcome == "event" else f"{outcome}: " for outcome in outcomes]
    terms = [prefix + name for prefix in prefixes for name in ["intercept", *names]]
    return [
        {"term": term}
        | (wald_test(b, np.sqrt(variance)) if variance > 0 else {"note": "constant, left out"})
        for term, b, variance in zip(terms, estimates, variances, strict=True)
    ]


@compiled()
def _columns(regression: BinaryRegression, problem: Regression) -> Array:
    return regression.columns(problem)


def _logit_rows(columns: Matrix, names: list[str], model: FlagModel, moves: Matrix) -> list[Row]:
    """From the fitted probabilities. The log odds are against censoring or, if there is none,
    against the first destination."""
    base, *others = np.unique(model.ending)
    every = np.maximum(np.vstack([1 - moves.sum(axis=0), moves]), 1e-300)
    p, against = every[others], f" against {model.outcomes[base - 1]}" if base else ""
    information = np.eye(len(p))[:, :, None] * p - p[:, None] * p
    design = np.column_stack([np.ones(len(columns)), columns - columns.mean(axis=0)])
    design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
    # The log odds are exactly linear, but lose their digits as a probability vanishes.
    digits = (every[base] * (p.min(axis=0) > 1e-300))[:, None]
    slopes = np.linalg.lstsq(design * digits, np.log(p / every[base]).T * digits)[0]
    outcomes = [model.outcomes[k - 1] + against for k in others]
    return _wald_rows(columns, (design @ slopes).T, information, names, outcomes)


def coefficient_rows(regression: BinaryRegression, model: FlagModel, fitted: Matrix) -> list[Row]:
    """With several destinations: the multinomial logit, or else the chain of binary fits."""
    size, (capacity,) = len(model), reserve("flag model", [len(model)])

    def on_stage(ending: int, work: Callable) -> list[np.ndarray]:
        members = model.ending >= ending
        weights = padded(members.astype(float), capacity)
        response = padded((model.ending > ending).astype(np.int32), capacity)
        regressors = padded(model.regressors, capacity)
        problem = Regression(regressors, response, weights[:, None], weights, "stay")
        return [np.asarray(x)[:size][members] for x in tree_leaves(work(regression, problem))]

    if isinstance(regression, Logistic):
        (columns,) = on_stage(0, _columns)
        names = _term_names(regression, model, columns.shape[1])
        return _logit_rows(columns, names, model, fitted)
    rows, first = [], "a move" if len(model.outcomes) > 1 else model.outcomes[0]
    for ending, outcome in enumerate([first, *(f"not {x}" for x in model.outcomes[:-1])]):
        if (model.ending == ending).any() and (model.ending > ending).any():
            columns, predictor, information = on_stage(ending, _binary_fit)
            names = _term_names(regression, model, columns.shape[1])
            rows += _wald_rows(columns, predictor[None], information[None, None], names, [outcome])
    return rows
