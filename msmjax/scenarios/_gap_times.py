"""Two successive gap times: the progressive three-state model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key

from msmjax._core.graph import Edge
from msmjax._core.paths import Paths
from msmjax._core.sample import require_x64
from msmjax.scenarios._base import Scenario
from msmjax.scenarios._gap_laws import GapLaw
from msmjax.scenarios._illness_death import CopulaIllnessDeath, gap_law
from msmjax.scenarios._laws import Law
from msmjax.scenarios._parameters import require_kind

_PROGRESSIVE = ((0, 1), (1, 2))


def _on_grid(gaps: GapLaw, x: ArrayLike, y: ArrayLike, rate: ArrayLike = 1) -> Float[Array, "x y"]:
    require_x64()
    xs, ys = (jnp.atleast_1d(jnp.asarray(axis, float)) * rate for axis in (x, y))
    return gaps.distribution(xs[:, None], ys[None])


class GapTimes(CopulaIllnessDeath):
    """Everyone has both gaps, and censoring acts on their sum. Moreira's thesis, section 2.3.1.

    >>> import jax, msmjax as msm
    >>> with jax.enable_x64(True):
    ...     print(f"{msm.scenarios.GapTimes(theta=1).gap_truth([0.5108], [0.9163])[0, 0]:.4f}")
    0.2976
    """

    def __init__(
        self,
        *,
        theta: float | None = None,
        gaps: GapLaw | None = None,
        censoring: Law | None = None,
    ) -> None:
        super().__init__(theta=theta, p_ill=1, gaps=gaps, censoring=censoring)

    @property
    def edges(self) -> tuple[Edge, ...]:
        return _PROGRESSIVE

    def gap_truth(
        self, x: Float[ArrayLike, " x"], y: Float[ArrayLike, " y"], **given: Float[ArrayLike, ""]
    ) -> Float[Array, "x y"]:
        return _on_grid(self.gaps, x, y)


class CovariateGapTimes(Scenario):
    """Both gaps are divided by 0.4 + 0.6 z, and censoring has rate 0.15 + 0.35 z.

    The covariate `z` is uniform on (0, 1). Moreira's thesis, section 2.3.2.
    """

    gaps: GapLaw

    def __init__(self, *, theta: float | None = None, gaps: GapLaw | None = None) -> None:
        self.gaps = gap_law(theta, gaps)

    def __check_init__(self) -> None:
        require_kind(self, "gaps", GapLaw, "BivariateWeibull()")

    @property
    def edges(self) -> tuple[Edge, ...]:
        return _PROGRESSIVE

    def draw(self, key: Key[Array, ""], n: int) -> Paths:
        for_gaps, for_covariate, for_censoring = jax.random.split(key, 3)
        z = jax.random.uniform(for_covariate, (n,))
        first, second = self.gaps.draw(for_gaps, n) / (0.4 + 0.6 * z)[None]
        censoring = jax.random.exponential(for_censoring, (n,)) / (0.15 + 0.35 * z)
        return Paths.illness_death(first, first + second, censoring=censoring, covariates={"z": z})

    def gap_truth(
        self, x: Float[ArrayLike, " x"], y: Float[ArrayLike, " y"], **given: Float[ArrayLike, ""]
    ) -> Float[Array, "x y"]:
        if "z" in given:
            return _on_grid(self.gaps, x, y, 0.4 + 0.6 * given["z"])
        nodes, weights = np.polynomial.legendre.leggauss(24)
        at_nodes = jax.vmap(lambda z: self.gap_truth(x, y, z=z))((nodes + 1) / 2)
        return jnp.tensordot(weights / 2, at_nodes, 1)
