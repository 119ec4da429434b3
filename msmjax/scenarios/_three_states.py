"""Illness-death scenarios: their truth by quadrature, and their presmoothing functions."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from msmjax._core.risk import ratio
from msmjax._core.statistic import regular
from msmjax._estimators.logistic import Logistic
from msmjax._estimators.presmoothing import Fitted, Presmoother, Regression
from msmjax.scenarios._base import Scenario, TrueMatrices, as_values, interval
from msmjax.scenarios._laws import Law, TimeArray, require_law

# The tanh-sinh rule on (0, 1), which a hazard that is infinite at either end does not upset.
_ARGUMENTS = np.arange(-32, 33) / 9
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_ARGUMENTS)))
_WEIGHTS = np.pi / 9 * np.cosh(_ARGUMENTS) * _NODES * _NODES[::-1]


def _integral(function: Callable[[Array], Array], low: Array, high: Array) -> Float[Array, " time"]:
    width = high - low
    return width * (_WEIGHTS @ function(low[None] + width[None] * _NODES[:, None]))


class IllnessDeath(Scenario):
    """Defined by the two hazards out of the first state, and by survival after falling ill."""

    censoring: Law | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_law(self, "censoring", "Uniform(0, 4)")

    @abstractmethod
    def _healthy_cumulative(self, t: TimeArray) -> TimeArray:
        """The cumulative hazard of leaving the first state."""

    @abstractmethod
    def _healthy_hazards(self, t: TimeArray) -> tuple[TimeArray, TimeArray]:
        """The hazards of falling ill and of dying."""

    @abstractmethod
    def _ill_cumulative(self, onset: TimeArray, gap: TimeArray) -> TimeArray:
        """The cumulative hazard of death, `gap` after falling ill at `onset`."""

    def _jumps(self) -> tuple[Array, Array]:
        """Where hazards jump: in the time since the origin, and in that since falling ill."""
        return jnp.zeros(0), jnp.zeros(0)

    def truth(self, s: Float[ArrayLike, ""], times: Float[ArrayLike, " time"]) -> TrueMatrices:
        return as_values(self)._truth(*interval(s, times))

    @eqx.filter_jit
    def _truth(self, s: Array, times: Array) -> TrueMatrices:
        def ill_at(t: Array, low: Array, high: Array) -> Array:
            """Of those healthy at `low`, the share that falls ill by `high` and lives to t."""

            def density(onset: Array) -> Array:
                spent = self._healthy_cumulative(onset) - self._healthy_cumulative(low)
                spent += self._ill_cumulative(onset, jnp.maximum(t[None] - onset, 0))
                return self._healthy_hazards(onset)[0] * jnp.exp(-spent)

            onsets, gaps = self._jumps()
            if not len(onsets) + len(gaps):
                return _integral(density, low[None], high)
            cuts = [onsets[:, None] + 0 * t[None], t[None] - gaps[:, None]]
            ends = [jnp.broadcast_to(end, (1, len(t))) for end in (low, high)]
            bounds = jnp.sort(jnp.clip(jnp.concatenate(cuts + ends), *ends), axis=0)
            return jax.vmap(partial(_integral, density))(bounds[:-1], bounds[1:]).sum(axis=0)

        p11 = jnp.exp(self._healthy_cumulative(s) - self._healthy_cumulative(times))
        p12 = ill_at(times, s, times)
        # Nobody is ill at time 0, so that row is the limit from the right.
        onset_by = jnp.maximum(s, 1e-20)[None]
        survivors = ill_at(jnp.append(times, s), jnp.zeros(()), onset_by)
        # If nobody can be ill yet, it is that of someone who has just fallen ill.
        fresh = jnp.exp(-self._ill_cumulative(onset_by, jnp.maximum(times - s, 0)))
        p22 = jnp.where(survivors[-1] == 0, fresh, ratio(survivors[:-1], survivors[-1]))
        zero = jnp.zeros_like(times)
        rows = [[p11, p12, 1 - p11 - p12], [zero, p22, 1 - p22], [zero, zero, 1 + zero]]
        return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2)

    def true_presmoother(self) -> Presmoother:
        """The true probability that an observed time is an event, for `paj` and `kmpw`."""
        return TruePresmoother(self._censored())

    def presmoother_family(self) -> Presmoother:
        """Logistic regression on the true log odds: a family that holds the true presmoother."""
        return TrueFamily(self._censored())

    def _censored(self) -> "IllnessDeath":
        if self.censoring is None:
            raise ValueError("Without censoring there is nothing to presmooth. Give censoring=.")
        return self

    def _log_odds(self, problem: Regression) -> Float[Array, " stay"]:
        assert self.censoring is not None
        first, last = problem.regressors[:, 0], problem.regressors[:, -1]
        if problem.model == "m1":
            gap = jnp.maximum(last - first, 1e-30)
            along_gap = (jnp.zeros_like(gap), jnp.ones_like(gap))
            _, hazard = jax.jvp(self._ill_cumulative, (first, gap), along_gap)
        elif problem.model in ("m0", "m2"):
            falling_ill, dying = self._healthy_hazards(last)
            hazard = dying if problem.model == "m2" else falling_ill + dying
        else:
            raise ValueError(
                "A scenario's own presmoothers are those of paj and kmpw in the illness-death "
                "model. For this estimator use one such as msmjax.Logistic()."
            )
        log_odds = jnp.log(hazard) - jnp.log(self.censoring.hazard(last))
        return jnp.clip(jnp.nan_to_num(log_odds), -40, 40)


class TruePresmoother(Presmoother):
    public_name: ClassVar[str] = "true_presmoother"
    scenario: IllnessDeath

    def fit(self, problem: Regression) -> Fitted:
        weights = problem.weights
        probability = jax.nn.sigmoid(self.scenario._log_odds(problem)).astype(weights.dtype)
        return Fitted(jnp.broadcast_to(probability[:, None], weights.shape), regular(weights))


class TrueFamily(Logistic):
    public_name: ClassVar[str] = "presmoother_family"
    scenario: IllnessDeath

    def columns(self, problem: Regression) -> Float[Array, "stay 1"]:
        return self.scenario._log_odds(problem)[:, None]
