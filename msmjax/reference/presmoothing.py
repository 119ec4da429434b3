"""Logistic presmoothers: fitted probabilities in place of event flags (Dikta, 1998)."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from .inputs import Floats, case_weights

SETTLED = 1e-10
MAX_STEPS = 500


def logistic(
    response: ArrayLike, regressors: ArrayLike, weights: ArrayLike | None = None
) -> Floats:
    """Fitted probabilities [row] of a logistic regression with an intercept.

    ``response`` is 0 or 1, and ``regressors`` is [row] or [row, regressor]. Degenerate fits are
    treated as in ``multinomial``.
    """
    return multinomial(response, regressors, 2, weights)[:, 1]


def multinomial(
    response: ArrayLike, regressors: ArrayLike, n_classes: int, weights: ArrayLike | None = None
) -> Floats:
    """Fitted probabilities [row, class] of a multinomial logit with an intercept.

    Rows of weight 0 are ignored and keep their flags. A class that never occurs has probability
    0, so a constant response gives the flags. Constant and collinear regressors are dropped.
    Under separation the result is the limit of the fitted values. Weights that span more than
    the 16 digits of a float can cost accuracy, or raise ``ArithmeticError``.
    """
    fitted = np.eye(n_classes)[np.asarray(response).astype(int)]
    w = case_weights(weights, len(fitted))
    if np.any(w < 0):
        raise ValueError("A presmoother cannot be fitted with negative weights.")
    rows = w > 0
    classes = fitted[rows].any(axis=0)
    if classes.sum() > 1:
        x = np.asarray(regressors, float).reshape(len(w), -1)
        block = np.ix_(rows, classes)
        fitted[block] = _newton(fitted[block], _basis(x[rows]), w[rows] / w.sum())
    return fitted


def _basis(x: Floats) -> Floats:
    """Orthonormal columns that span the intercept and the regressors."""
    x = x[:, np.ptp(x, axis=0) > 0]
    design = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)])
    u, singular, _ = np.linalg.svd(design, full_matrices=False)
    return u[:, singular > 1e-9 * singular[0]]


def _log_probabilities(x: Floats, beta: Floats) -> Floats:
    eta = np.column_stack([np.zeros(len(x)), x @ beta])
    return eta - np.logaddexp.reduce(eta, axis=1, keepdims=True)


def _newton(y: Floats, x: Floats, w: Floats) -> Floats:
    """Maximise the likelihood of the flags y, [row, class], damping steps that overshoot."""
    beta = np.zeros((x.shape[1], y.shape[1] - 1))
    log_p = _log_probabilities(x, beta)
    for _ in range(MAX_STEPS):
        p, likelihood = np.exp(log_p), w @ log_p[y == 1]
        if np.all(p[y == 1] > 0.75):
            return y  # Complete separation: scaling beta up drives every row to its flag.
        for step in _steps(y, x, w, p):
            if w @ _log_probabilities(x, beta + step)[y == 1] >= likelihood * (1 + 1e-13):
                beta += step
                break
        log_p = _log_probabilities(x, beta)
        fitted = np.exp(log_p)
        if np.abs(fitted - p).max() < SETTLED:
            # A probability that is still shrinking by a steady factor has the limit 0.
            fitted[(fitted <= 0.9 * p) & (y == 0)] = 0
            return fitted / fitted.sum(axis=1, keepdims=True)
    raise ArithmeticError(f"The fitted probabilities did not settle in {MAX_STEPS} steps.")


def _steps(y: Floats, x: Floats, w: Floats, p: Floats) -> Iterator[Floats]:
    """The Newton step, [regressor, class - 1], under more and more Levenberg damping.

    Near separation the information is almost singular, so its square root is decomposed instead.
    """
    score = x.T @ (w[:, None] * (y - p))[:, 1:]
    deviation = (np.eye(p.shape[1]) - p[:, None, :])[:, :, 1:]
    root = np.einsum("ik,ir,ikc->ikrc", np.sqrt(w[:, None] * p), x, deviation)
    _, singular, v = np.linalg.svd(root.reshape(p.size, score.size), full_matrices=False)
    for damping in singular[0] ** 2 * np.logspace(-24, 24, 49):
        yield (v.T @ (v @ score.ravel() / (singular**2 + damping))).reshape(score.shape)
