"""The Kolmogorov-Smirnov check of a presmoother, with a model-based bootstrap.

Dikta, Kvesic and Schmidt (2006), Journal of the American Statistical Association 101, 521-530.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from msmjax._backend.scans import running_sum
from msmjax._core.risk import PerStay, rows
from msmjax._estimators.base import Status
from msmjax._estimators.presmoothing import Model, Presmoother, Regression

Endings = Int[Array, "stay replicate"]


class Orthants(eqx.Module):
    """The rows at or below each row in every regressor, as one run in each of a few orderings."""

    order: Int[Array, "level stay"]
    start: Int[Array, "level stay"]
    stop: Int[Array, "level stay"]

    def sums(self, values: PerStay) -> PerStay:
        def add(total: PerStay, level: tuple[Array, Array, Array]) -> tuple[PerStay, None]:
            order, start, stop = level
            before = jnp.pad(running_sum(rows(values, order)), ((1, 0), (0, 0)))
            return total + rows(before, stop) - rows(before, start), None

        return lax.scan(add, jnp.zeros_like(values), (self.order, self.start, self.stop))[0]


class ModelCheck(eqx.Module):
    """One presmoothing model, with a row per person. An ending of 0 is a censoring."""

    presmoother: Presmoother
    regressors: Float[Array, "stay regressor"]
    present: Bool[Array, " stay"]
    orthants: Orthants
    model: Model = eqx.field(static=True)
    n_destinations: int = eqx.field(static=True)

    def refit(self, endings: Endings, share: Float[Array, "ending stay"]) -> tuple[Array, Status]:
        """The fitted probabilities [destination, stay, replicate] for each column of endings.

        Presmoothers take one response and many weights, so each row appears once per ending, and
        a replicate's weights pick the copy that it drew. `share` is each copy's usual weight.
        """
        size, copies = len(self.present), self.n_destinations + 1
        drawn = (endings[None] == jnp.arange(copies)[:, None, None]) & self.present[None, :, None]
        problem = Regression(
            jnp.tile(self.regressors, (copies, 1)),
            jnp.repeat(jnp.arange(copies, dtype=jnp.int32), size),
            drawn.reshape(copies * size, -1).astype(float),
            (share * self.present[None]).ravel(),
            self.model,
        )
        fitted, status = self.presmoother.fit_endings(problem, self.n_destinations)
        by_copy = jnp.stack(fitted).reshape(self.n_destinations, copies, size, -1)
        return jnp.where(drawn[None], by_copy, 0).sum(axis=1), status

    def distance(self, endings: Endings, fitted: Array) -> Float[Array, " replicate"]:
        """The largest cumulated residual of any destination, over the root of the rows."""
        flags = endings[None] == jnp.arange(1, self.n_destinations + 1)[:, None, None]
        residuals = jnp.moveaxis((flags - fitted) * self.present[None, :, None], 0, 1)
        sums = self.orthants.sums(residuals.reshape(len(self.present), -1))
        largest = jnp.abs(sums).max(axis=0).reshape(self.n_destinations, -1).max(axis=0)
        return largest / jnp.sqrt(self.present.sum())


def draw_endings(fitted: Float[Array, "destination stay"], uniform: PerStay) -> Endings:
    """Endings with these probabilities; what remains of 1 is that of a censoring."""
    at_least = lax.cumsum(fitted, axis=0, reverse=True)
    return (uniform[None] < at_least[:, :, None]).sum(axis=0, dtype=jnp.int32)
