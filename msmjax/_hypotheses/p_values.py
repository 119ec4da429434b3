"""P-values from test statistics, for any number of leading axes; on the host, or traced."""

import math

import numpy as np
from jaxtyping import Float

from msmjax._backend.active import Array, xp
from msmjax._base.array_like import ArrayLike

_erfc = np.vectorize(math.erfc, otypes=[float])


def chi_squared_p_values(
    statistic: Float[ArrayLike, "*test"], df: Float[ArrayLike, "*test"]
) -> Float[np.ndarray, "*test"]:
    """The upper tail for whole degrees of freedom; NaN for a NaN statistic or for none of them.

    The tail is then a finite sum, and SciPy takes longer to import than a test takes to run.
    """
    half, df = np.broadcast_arrays(np.asarray(statistic, float) / 2, np.asarray(df, float))
    half = np.clip(half, 1e-300, 1e300)
    with np.errstate(invalid="ignore"):
        tail = np.where(df % 2 == 1, _erfc(np.sqrt(half)), 0)
    for lower in range(int(np.nanmax(df, initial=0)) - 1):
        # The step from `lower` degrees of freedom to two more.
        term = np.exp(lower / 2 * np.log(half) - half - math.lgamma(lower / 2 + 1))
        tail = tail + np.where((lower < df) & ((df - lower) % 2 == 0), term, 0)
    return np.where(df > 0, np.minimum(tail, 1), np.nan)


def traced_chi_squared_p_values(statistic: Array, df: Array) -> Float[Array, "*test"]:
    """The same inside a program, where the number of terms is not known."""
    from jax.scipy.special import gammaincc

    half = xp.clip(statistic / 2, 1e-300, 1e300)
    return xp.where(df > 0, gammaincc(xp.maximum(df, 1).astype(float) / 2, half), xp.nan)


def resampled_p_values(
    statistic: Float[ArrayLike, "*test"], replicates: Float[ArrayLike, "*test replicate"]
) -> Float[np.ndarray, "*test"]:
    """The share of null replicates that reach the statistic, which counts as one more of them.

    Rounding does not break a tie. A NaN replicate is not counted, and a NaN statistic gives NaN.
    """
    statistic, replicates = xp.asarray(statistic, float), xp.asarray(replicates, float)
    reached = (replicates >= statistic[..., None] * (1 - 1e-9) - 1e-20).sum(axis=-1)
    made = (~xp.isnan(replicates)).sum(axis=-1)
    return xp.where(xp.isnan(statistic) | (made == 0), xp.nan, (1 + reached) / (1 + made))
