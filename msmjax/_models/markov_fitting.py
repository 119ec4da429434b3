"""Maximum likelihood for constant intensities that are log-linear in covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from msmjax._backend.capacity import padded, reserve
from msmjax._backend.threads import in_threads
from msmjax._models.design import Matrix
from msmjax._models.intensities import Intervals, LogRates
from msmjax._models.reporting import Square, Vector

# Terms of one matrix product over the rows of one call, which bounds its time and memory.
_TERMS_IN_A_CALL = 200_000
# With standardised terms, information is about a number of events. This little is none.
_FLAT = 1e-4


def in_row_blocks(work: Callable[[Any], Any], rows: Any, n_states: int) -> Any:
    """`work` on blocks of a tree of arrays whose last axis is the rows, padded with zeros."""
    size = jax.tree.leaves(rows)[0].shape[-1]
    n_blocks = -(-size * n_states**3 // _TERMS_IN_A_CALL)
    (step,) = reserve(("intensities", n_states), [-(-size // n_blocks)], slack=500)

    def block(first: int) -> Any:
        part = jax.tree.map(lambda x: padded(x[..., first : first + step].T, step).T, rows)
        return jax.tree.map(np.asarray, work(part))

    blocks = in_threads(block, range(0, size, step))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :size], *blocks)


@eqx.filter_jit
def _derivatives(
    intervals: Intervals, log_rates: LogRates, direction: Float[Array, " edge"]
) -> tuple[Float[Array, " row"], LogRates, LogRates]:
    """Each row's log-likelihood, its gradient, and its Hessian times `direction`."""

    def value_and_gradient(at: LogRates) -> tuple[Array, LogRates]:
        value, pull_back = jax.vjp(intervals.log_likelihood, at)
        return value, pull_back(jnp.ones_like(value))[0]

    tangent = jnp.broadcast_to(direction[:, None], log_rates.shape)
    (value, gradient), (_, curvature) = jax.jvp(value_and_gradient, (log_rates,), (tangent,))
    return value, gradient, curvature


@dataclass(frozen=True, eq=False)
class Optimum:
    parameters: Vector
    # Of the directions in which the likelihood is not flat.
    inverse_information: Square
    undetermined: Bool[np.ndarray, " term"]
    flat_directions: Float[np.ndarray, "term direction"]
    converged: bool
    log_likelihood: float
    scores: Callable[[], Matrix]


def maximise_likelihood(
    intervals: Intervals,
    matrices: Sequence[Matrix],
    weights: Float[np.ndarray, " row"],
    start: Vector,
) -> Optimum:
    """`matrices` hold each edge's standardised terms, with its column of ones.

    A panel likelihood is not concave, so the search is by trust region.
    """
    from scipy.optimize import minimize

    edges, ends = np.eye(len(matrices)), np.cumsum([matrix.shape[1] for matrix in matrices])

    @lru_cache(maxsize=2)
    def derivatives(point: bytes, edge: int) -> Any:
        parts = np.split(np.frombuffer(point), ends[:-1])
        log_rates = np.stack([x @ part for x, part in zip(matrices, parts, strict=True)])
        return in_row_blocks(
            lambda block: _derivatives(*block, edges[edge]),  # type: ignore[call-arg]
            (intervals, log_rates),
            intervals.graph.size if intervals.panel else 1,
        )

    def loss(parameters: Vector) -> tuple[float, Vector]:
        value, gradient, _ = derivatives(parameters.tobytes(), 0)
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(parameters)
        score = [(weights * row) @ x for row, x in zip(gradient, matrices, strict=True)]
        return -weights @ value, -np.concatenate(score)

    @lru_cache(maxsize=2)
    def information(point: bytes) -> Square:
        blocks = []
        for edge, left in enumerate(matrices):
            rows = -weights * np.nan_to_num(derivatives(point, edge)[2], posinf=0, neginf=0)
            blocks.append([(left.T * row) @ x for row, x in zip(rows, matrices, strict=True)])
        return np.block(blocks)

    found = minimize(
        loss,
        start,
        jac=True,
        hess=lambda parameters: information(parameters.tobytes()),
        method="trust-exact",
        options={"gtol": 1e-7, "maxiter": 200, "max_trust_radius": 10},
    )
    sizes, directions = np.linalg.eigh(information(found.x.tobytes()))
    flat = sizes < _FLAT
    inverse = (directions[:, ~flat] / sizes[~flat]) @ directions[:, ~flat].T
    step = -inverse @ found.jac
    # The search stops when rounding hides its gains; one Newton step then gives the last digits.
    level = -step @ found.jac < 1e-6 and np.abs(found.jac @ directions[:, flat]).sum() < 1e-3
    converged = bool(np.isfinite(found.fun) and level and sizes[0] > -_FLAT)
    parameters = found.x + converged * step

    def scores() -> Matrix:
        gradient = derivatives(parameters.tobytes(), 0)[1]
        return np.hstack([row[:, None] * x for row, x in zip(gradient, matrices, strict=True)])

    undetermined = np.linalg.norm(directions[:, flat], axis=1) > 0.01
    value = -float(found.fun)
    return Optimum(parameters, inverse, undetermined, directions[:, flat], converged, value, scores)
