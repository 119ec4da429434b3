"""Logistic regression on natural cubic splines."""

from numbers import Integral

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from msmjax._core.risk import ratio
from msmjax._estimators.logistic import Logistic
from msmjax._estimators.presmoothing import Regression
from msmjax._estimators.separation import SeparableRegression

# Beyond this the truncated powers are too close to collinear.
_MOST_DF = 12


def _knots(
    values: Float[Array, " stay"], members: Bool[Array, " stay"], df: int
) -> Float[Array, " knot"]:
    """Quantiles of the distinct values, so that ties neither merge knots nor move them."""
    ordered = jnp.sort(jnp.where(members, values, jnp.inf))
    is_new = jnp.isfinite(ordered) & (ordered > jnp.append(-jnp.inf, ordered[:-1]))
    seen = jnp.cumsum(is_new)
    position = 1 + (seen[-1] - 1) * jnp.arange(df + 1) / df
    ends = jnp.stack([jnp.floor(position), jnp.ceil(position)]).astype(seen.dtype)
    below, above = jnp.where(members.any(), ordered[jnp.searchsorted(seen, ends)], 0)
    return below + (position % 1) * (above - below)


def _basis(values: Float[Array, " stay"], knots: Float[Array, " knot"]) -> Float[Array, "stay df"]:
    """Differences of truncated cubes that are linear beyond the outer knots."""
    x, knots = (ratio(v - knots[0], knots[-1] - knots[0]) for v in (values, knots))
    cubes = jnp.maximum(x[:, None] - knots[None], 0) ** 3
    scaled = ratio(cubes[:, :-1] - cubes[:, -1:], (knots[-1] - knots[:-1])[None])
    return jnp.concatenate([x[:, None], scaled[:, :-1] - scaled[:, -1:]], axis=1)


class NaturalSplines(SeparableRegression, Logistic):
    """Logistic regression on a natural cubic spline of each observed time, or of each feature.

    Each spline has `df` terms. Its knots lie at equally spaced quantiles of the distinct values
    in the sample; replicates keep the knots and refit the coefficients.

    Without ties, the fit is that of R's `glm(flag ~ ns(time, df), binomial)`.

    >>> import msmjax as msm
    >>> estimator = msm.AalenJohansen(presmooth=msm.NaturalSplines(df=4))
    """

    df: int = eqx.field(default=3, kw_only=True, static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.df, Integral) or not 1 <= self.df <= _MOST_DF:
            raise ValueError(f"df={self.df!r} must be a whole number from 1 to {_MOST_DF}.")

    def columns(self, problem: Regression) -> Float[Array, "stay feature"]:
        members = problem.baseline != 0
        splines = [_basis(x, _knots(x, members, self.df)) for x in super().columns(problem).T]
        return jnp.concatenate(splines, axis=1)
