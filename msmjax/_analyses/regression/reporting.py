"""What the two kinds of model share: their errors, their table and their messages."""

from collections.abc import Hashable, Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from msmjax._analyses.options import check_choice
from msmjax._analyses.regression.spells import people_and_weights
from msmjax._errors import DataError, FitWarning, listed, warn
from msmjax._tables.histories import Histories

Square = Float[np.ndarray, "term term"]
Vector = Float[np.ndarray, " term"]


def is_robust(se: str, data: Histories) -> bool:
    check_choice("se", se, ("auto", "model", "robust"))
    if se == "model" and data.weight is not None:
        raise ValueError(
            "There is no model-based error under sampling weights. Use se='robust', or name the "
            "column 'count' if it says how often a row is repeated."
        )
    return se == "robust" or data.weight is not None


def sandwich(
    data: Histories,
    subject: Int[np.ndarray, " row"],
    scores: Float[np.ndarray, "row term"],
    inverse_information: Square,
) -> Square:
    """The robust covariance, from each row's unweighted score. Subjects are the clusters."""
    count, weight = people_and_weights(data)
    totals = np.column_stack([np.bincount(subject, score, len(data)) for score in scores.T])
    influence = (totals * (weight * np.sqrt(count))[:, None]) @ inverse_information
    return influence.T @ influence


def refuse_collinear(
    transition: str, terms: Sequence[str], information: Square, aliased: Bool[np.ndarray, " term"]
) -> None:
    """Name the first term that the earlier ones determine, and those that it depends on."""
    if not aliased.any():
        return
    k = int(aliased.argmax())
    size = np.sqrt(np.diag(information)[:k])
    shares = np.linalg.solve(information[:k, :k] / np.outer(size, size), information[:k, k] / size)
    spread = np.sqrt(max(information[k, k], 0))
    partners = [
        term
        for term, share in zip(terms, np.abs(shares), strict=False)
        if share > 1e-5 * spread > 0 and np.linalg.norm(shares) > spread / 100
    ]
    problem = f"is collinear with {listed(partners, 10)}" if partners else "is constant"
    raise DataError(
        f"For transition {transition}, the term {terms[k]} {problem} among those at risk, so its "
        "effect cannot be estimated. Leave it out, or give this transition a formula of its own."
    )


def fit_warning(text: str) -> str:
    """Warn, and return the text as a note for the summary."""
    warn(text, FitWarning)
    return text


def no_events(transition: str) -> str:
    return fit_warning(
        f"Transition {transition} has no events, so it has no estimates, and a hazard of 0 in "
        "predictions."
    )


def describe_errors(data: Histories, robust: bool, level: float) -> str:
    people = len(data) if data.count is None else int(data.count.sum())
    source = "robust" if robust else "model-based"
    return f"{people:,} subjects; {100 * level:g}% Wald limits from {source} standard errors"


def coefficient_frame(
    labels: Sequence[tuple[Hashable, Hashable, str]], coef: Vector, std_error: Vector, level: float
) -> pd.DataFrame:
    """`labels` are the two states and the term of each row."""
    from scipy.special import ndtr

    margin = NormalDist().inv_cdf((1 + level) / 2) * std_error
    with np.errstate(all="ignore"):
        return pd.DataFrame(list(labels), columns=["from_state", "to_state", "term"]).assign(
            coef=coef,
            std_error=std_error,
            hazard_ratio=np.exp(coef),
            lower=np.exp(coef - margin),
            upper=np.exp(coef + margin),
            p_value=2 * ndtr(-np.abs(coef / std_error)),
        )
