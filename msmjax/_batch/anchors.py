"""The whole sample's logistic fits, made on the host so that they need no compiled program."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._batch.capacity import padded
from msmjax._kernels.refit import REACH, TILE, Anchors

Column = Float[np.ndarray, " row"]
_FIRST, _SECOND = np.triu_indices(3)
# Odds beyond this would overflow in single precision, and stand for a certain event all the same.
_MOST_LOG_ODDS = 50


class Anchor(NamedTuple):
    subject: Int[np.ndarray, " row"]
    flag: Column
    odds: Column
    products: Float[np.ndarray, "6 row"]
    influence: Float[np.ndarray, "3 row"]


def fit_anchor(
    subject: Int[np.ndarray, " row"],
    regressors: Sequence[Column],
    flag: Bool[np.ndarray, " row"],
    counts: Column,
) -> Anchor | None:
    """None unless the fit is so regular that its replicates are likely to be so too."""
    total, size = counts.sum(), 1 + len(regressors)
    if total == 0:
        return None
    design = np.zeros((3, len(flag)))
    design[0] = 1
    for row, values in zip(design[1:], regressors, strict=False):
        centred = values - (counts * values).sum() / total
        spread = np.sqrt((counts * centred * centred).sum() / total)
        if spread <= 1e-9 * values.max():
            return None
        row[:] = centred / spread
    products = design[_FIRST] * design[_SECOND]

    # einsum, because BLAS would leave threads spinning on the cores that the bootstrap needs.
    coefficients, step, information = np.zeros(3), np.ones(3), np.zeros((3, 3))
    for _ in range(30):
        predictor = np.einsum("t,tr->r", coefficients, design)
        odds = np.exp(np.clip(predictor, -_MOST_LOG_ODDS, _MOST_LOG_ODDS))
        p = odds / (1 + odds)
        sums = np.einsum("tr,r->t", products, counts * p * (1 - p))
        information[_FIRST, _SECOND] = information[_SECOND, _FIRST] = sums
        information[size:, size:] = total
        if np.linalg.eigvalsh(information)[0] < 1e-7 * total:
            return None
        if np.abs(step).max() < 1e-7:
            break
        step = np.linalg.solve(information, np.einsum("tr,r->t", design, counts * (flag - p)))
        coefficients += step
    else:
        return None
    covariance = np.linalg.inv(information)
    if 4 * np.sqrt(np.diag(covariance)) @ np.abs(design).max(axis=1) > REACH:
        return None
    influence = np.einsum("tu,ur->tr", covariance, design * (flag - p))
    return Anchor(subject, flag.astype(float), odds, products, influence)


def stack_anchors(anchors: Sequence[Anchor], capacity: int, dtype: Any) -> Anchors:
    """`capacity` is room for all rows, before each model's are padded to whole tiles."""
    tiles = [-(-len(anchor.flag) // TILE) for anchor in anchors]
    columns: list[Any] = []
    for parts in zip(*anchors, strict=True):
        whole = np.concatenate([padded(x.T, n * TILE) for x, n in zip(parts, tiles, strict=True)])
        columns.append(padded(whole, capacity + TILE * len(anchors)))
    extent = np.array([np.abs(anchor.products[:3]).max(axis=1) for anchor in anchors], dtype)
    floats = [column.astype(dtype, copy=False) for column in columns[1:]]
    fields: list[Any] = [columns[0], *floats, np.cumsum([0, *tiles], dtype=np.int32), extent]
    return Anchors(*fields)
