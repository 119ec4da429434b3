"""Kernel regression of the event flag. It works on a mesh, so its cost is linear in the rows."""

import itertools
from functools import reduce
from numbers import Real

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from msmjax._backend.active import Array, xp
from msmjax._backend.primitives import map_rows, rows, stop_gradient, sum_into
from msmjax._base.checks import check_bandwidth
from msmjax._core.risk import ratio
from msmjax._core.statistic import FitStatus, flag
from msmjax._estimators.binary_regression import fitted_or_flags
from msmjax._estimators.presmoothing import Fitted, Presmoother, Regression

# Nodes along each axis, by the number of regressors.
_NODES = {1: 128, 2: 48}
# The bandwidths tried, as shares of each regressor's range.
_CANDIDATES = 2.0 ** -np.arange(0, 6.5, 0.5)
# Shares of the total weight: a neighbourhood that counts as empty, and the pull towards the
# overall mean that gives an isolated cell a prediction.
_NOBODY, _PRIOR = 1e-12, 1e-6

Position = Float[Array, "stay regressor"]
# The weight of the events and that of all rows, at each node.
Mesh = Float[Array, "*node 2 replicate"]


def _flat(index: Int[Array, "stay regressor"], nodes: int) -> Int[Array, " stay"]:
    return index[:, 0] if index.shape[1] == 1 else index[:, 0] * nodes + index[:, 1]


def _corners(position: Position, nodes: int) -> list[tuple[Array, Array]]:
    """The nodes around each row, with its share in each."""
    below = xp.minimum(position.astype(xp.int32), nodes - 2)
    corners = []
    for corner in itertools.product((0, 1), repeat=position.shape[1]):
        step = xp.asarray([corner], xp.int32)
        shares = xp.where(step > 0, position - below, 1 - (position - below))
        corners.append((_flat(below + step, nodes), shares.prod(axis=1)[:, None, None]))
    return corners


def _smoothed(mesh: Mesh, widths: Float[Array, " regressor #replicate"]) -> Mesh:
    """Gaussian smoothing along one axis after another. `widths` are in nodes."""
    nodes = xp.arange(mesh.shape[0])
    apart = xp.abs(nodes[:, None] - nodes[None])
    for axis, width in enumerate(widths):
        kernel = xp.exp(-((nodes.astype(mesh.dtype)[:, None] / width[None]) ** 2) / 2)[apart]
        along = xp.moveaxis(mesh, axis, 0)
        if len(width) == 1:
            along = xp.tensordot(kernel[..., 0], along, 1)
        else:
            along = xp.einsum("abr,b...r->a...r", kernel, along)
        mesh = xp.moveaxis(along, 0, axis)
    return mesh


def _cross_validated(cells: Mesh) -> Float[Array, " replicate"]:
    """The width, in nodes, with the least squared error when each cell is predicted by the others.

    Leaving out single rows instead would let the copies in a replicate predict each other.
    """
    axes = tuple(range(cells.ndim - 2))
    widths = xp.asarray(_CANDIDATES * (cells.shape[0] - 1), cells.dtype)
    prior = _PRIOR * cells.sum(axis=axes, keepdims=True)

    def error(width: Array) -> Array:
        others = _smoothed(cells, xp.full((len(axes), 1), width)) - cells + prior
        guess = ratio(others[..., 0, :], others[..., 1, :])
        return (guess * (guess * cells[..., 1, :] - 2 * cells[..., 0, :])).sum(axis=axes)

    errors = map_rows(error, widths)
    # Among errors that differ by rounding only, the widest wins.
    return widths[(errors <= errors.min(axis=0, keepdims=True) + 1e-9).argmax(axis=0)]


class NadarayaWatson(Presmoother):
    """The share of events among nearby observed times, under a Gaussian kernel.

    `bandwidth` is the kernel's standard deviation, in the unit of time. By default every
    replicate cross-validates its own, among 13 values from 1/64 of the range to all of it.
    Times are binned linearly on 128 nodes, or on 48 by 48 for two regressors.

    Cao, López-de-Ullibarri, Janssen and Veraverbeke (2005), Journal of Nonparametric
    Statistics 17, 31-56.

    >>> import msmjax as msm
    >>> estimator = msm.AalenJohansen(presmooth=msm.NadarayaWatson(bandwidth=200.0))
    """

    bandwidth: ArrayLike | None

    def __init__(self, *, bandwidth: ArrayLike | None = None) -> None:
        if isinstance(bandwidth, Real | str):
            check_bandwidth(bandwidth)
            # As an array, another value needs no other program.
            bandwidth = np.asarray(bandwidth, float)
        self.bandwidth = bandwidth

    def fit(self, problem: Regression) -> Fitted:
        times, members = problem.regressors, (problem.baseline != 0)[:, None]
        dtype, n_axes = problem.weights.dtype, times.shape[1]
        if n_axes not in _NODES:
            raise ValueError(f"NadarayaWatson takes one or two regressors, not {n_axes}.")
        nodes = _NODES[n_axes]
        low = xp.where(members.any(), xp.where(members, times, xp.inf).min(axis=0), 0)
        spacing = xp.where(members, times - low[None], 0).max(axis=0) / (nodes - 1)
        position = xp.clip(ratio(times - low[None], spacing[None]), 0, nodes - 1).astype(dtype)

        flags = problem.response.astype(dtype)[:, None]
        sizes = stop_gradient(xp.abs(problem.weights))
        censored, events = xp.concatenate([1 - flags, flags], axis=1).T @ sizes
        weights = ratio(problem.weights, (censored + events)[None])
        values = xp.stack([weights * flags, weights], axis=1)
        shape, size = (nodes,) * n_axes + values.shape[1:], nodes**n_axes
        if self.bandwidth is None:
            nearest = _flat(xp.round(position).astype(xp.int32), nodes)
            cells = sum_into(size, nearest, stop_gradient(xp.abs(values)))
            widths = xp.stack([_cross_validated(cells.reshape(shape))] * n_axes)
        else:
            widths = (self.bandwidth / xp.where(spacing > 0, spacing, 1)).astype(dtype)[:, None]

        corners = _corners(position, nodes)
        binned = reduce(xp.add, (sum_into(size, at, share * values) for at, share in corners))
        mesh = _smoothed(binned.reshape(shape), widths).reshape(binned.shape)
        near = reduce(xp.add, (share * rows(mesh, at) for at, share in corners))
        anyone = near[:, 1] > _NOBODY
        fitted = near[:, 0] / xp.where(anyone, near[:, 1], 1)
        # Only negative weights can take the share out of [0, 1].
        fitted = xp.where(fitted < 0, 0, xp.where(fitted > 1, 1, fitted))

        empty, constant = censored + events == 0, (censored == 0) | (events == 0)
        status = flag(empty, FitStatus.EMPTY) | flag(constant & ~empty, FitStatus.CONSTANT_RESPONSE)
        status |= flag((spacing == 0).any() & ~constant, FitStatus.CONSTANT_REGRESSOR)
        return Fitted(fitted_or_flags(xp.where(anyone, fitted, flags), flags, status), status)
