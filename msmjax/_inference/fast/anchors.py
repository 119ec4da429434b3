"""The whole sample's logistic fits, made on the host so that they need no compiled program."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.capacity import padded
from msmjax._inference.fast.refit import TILE, Anchors

Column = Float[np.ndarray, " row"]
_FIRST, _SECOND = np.triu_indices(3)


class Anchor(NamedTuple):
    subject: Int[np.ndarray, " row"]
    flag: Column
    products: Float[np.ndarray, "6 row"]
    influence: Float[np.ndarray, "3 row"]
    coefficients: Float[np.ndarray, " 3"]


def fit_anchor(
    subject: Int[np.ndarray, " row"],
    regressors: Sequence[Column],
    flag: Bool[np.ndarray, " row"],
    counts: Column,
) -> Anchor | None:
    """None unless the fit is regular."""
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
        p = 1 / (1 + np.exp(np.minimum(-predictor, 700)))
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
    influence = np.einsum("tu,ur->tr", np.linalg.inv(information), design * (flag - p))
    return Anchor(subject, flag.astype(float), products, influence, coefficients)


def stack_anchors(anchors: Sequence[Anchor], capacity: int, dtype: Any) -> Anchors:
    """`capacity` is room for all rows, before each model's are padded to whole tiles."""
    tiles = [-(-len(anchor.flag) // TILE) for anchor in anchors]
    columns: list[Any] = []
    *by_row, coefficients = zip(*anchors, strict=True)
    for parts in by_row:
        whole = np.concatenate([padded(x.T, n * TILE) for x, n in zip(parts, tiles, strict=True)])
        columns.append(padded(whole, capacity + TILE * len(anchors)))
    floats = [column.astype(dtype, copy=False) for column in columns[1:]]
    lacks_second = [not anchor.products[2].any() for anchor in anchors]
    by_model = np.array(coefficients, dtype), np.array(lacks_second, dtype)
    fields: list[Any] = [columns[0], *floats, np.cumsum([0, *tiles], dtype=np.int32), *by_model]
    return Anchors(*fields)
