"""The correlation of progression-free and overall survival in an illness-death model."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from msmjax.scenarios._laws import Hazard

# The tanh-sinh rule on (0, 1), fine enough for a density that is all near one end.
_ARGUMENTS = np.arange(-100, 101) / 24
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_ARGUMENTS)))
_WEIGHTS = np.pi / 24 * np.cosh(_ARGUMENTS) * _NODES * _NODES[::-1]
# Nobody outlives this cumulative hazard.
_ENOUGH = 50.0


def _rule(end: Array, cuts: Array) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """Nodes and weights from 0 to `end`, in pieces between the cuts."""
    end = lax.stop_gradient(end)
    edges = jnp.concatenate([jnp.zeros(1), jnp.sort(jnp.clip(cuts, 0, end)), end[None]])
    widths = jnp.diff(edges)[:, None]
    nodes = edges[:-1, None] + widths * _NODES[None]
    return jnp.maximum(nodes, 1e-100).ravel(), (widths * _WEIGHTS[None]).ravel()


@eqx.filter_jit
def correlation(exits: Sequence[Hazard], after: Hazard, clock_resets: bool) -> Float[Array, ""]:
    """`exits` are the hazards of progression and, if there is one, of death without it."""

    def time_left(onset: Array) -> tuple[Array, Array]:
        """The mean and the mean square of the time from progression to death."""
        age = jnp.zeros(()) if clock_resets else jnp.minimum(onset, after.inverse(jnp.array(1e9)))
        before = after.cumulative(age)
        gaps, weights = _rule(after.inverse(before + _ENOUGH) - age, after.jumps - age)
        alive = weights * jnp.exp(before - after.cumulative(age + gaps))
        return alive.sum(), 2 * alive @ gaps

    end = jnp.stack([law.inverse(jnp.array(_ENOUGH)) for law in exits]).min()
    # Where the hazard after progression jumps, the time left has a kink.
    pfs, weights = _rule(end, jnp.concatenate([law.jumps for law in (*exits, after)]))
    weights *= jnp.exp(-sum(law.cumulative(pfs) for law in exits))
    leaving = weights * sum(law.hazard(pfs) for law in exits)
    progressing = weights * exits[0].hazard(pfs)
    gap, square = jax.vmap(time_left)(pfs)
    centred = pfs - leaving @ pfs
    variance, covariance = leaving @ centred**2, progressing @ (centred * gap)
    of_os = variance + 2 * covariance + progressing @ square - (progressing @ gap) ** 2
    return (variance + covariance) / jnp.sqrt(variance * of_os)
