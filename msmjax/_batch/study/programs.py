"""The device programs of a study.

Drawing, sorting, fitting and summing are compiled apart, so that a new scenario compiles no
estimator and a new method no scenario. Arrays pass between them on the device.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from msmjax._batch.draws import draw_paths
from msmjax._batch.keys import Seed, replicate_keys
from msmjax._batch.study.targets import Estimates, Target
from msmjax._batch.units import draw_counts
from msmjax._kernels.drawn_sample import Drawn, Ranks, rank, sample_of
from msmjax._kernels.graph import Graph
from msmjax._kernels.paths import observed_steps
from msmjax._kernels.risk import rows
from msmjax._kernels.sample import Weights
from msmjax.scenarios._base import Scenario, graph_of

Cells = Float[Array, "cell data"]
Number = Int[Array, ""]


@eqx.filter_jit
def draw(
    scenario: Scenario, n: int, capacity: int, size: int, seed: Seed, first: Number
) -> tuple[Drawn, Int[Array, " data"]]:
    """`size` data sets from number `first`, with their `Fault` flags."""
    paths = draw_paths(scenario, n, seed, first + jnp.arange(size))
    steps, faults = jax.vmap(lambda one: observed_steps(one, graph_of(scenario)))(paths)
    drawn = Drawn(steps, paths.truncation, paths.covariates)
    return drawn.padded(capacity), jnp.bitwise_or.reduce(faults, axis=1)


sort = jax.jit(rank)


class Fit(eqx.Module):
    """One method's estimates in data sets of `n` subjects, and then padding."""

    target: Target
    method: Any
    n: Number
    graph: Graph = eqx.field(static=True)
    precision: str = eqx.field(static=True)

    def __call__(self, drawn: Drawn, ranks: Ranks, counts: Weights | None = None) -> Estimates:
        present = (jnp.arange(drawn.steps.exit.shape[-1]) < self.n).astype(float)
        sample = sample_of(drawn.steps, ranks, self.graph, present)
        weights = (present[:, None] if counts is None else counts).astype(self.precision)
        return self.target(self.method, sample, drawn.covariates, weights)


@eqx.filter_jit
def estimate(fit: Fit, drawn: Drawn, ranks: Ranks) -> tuple[Cells, Int[Array, " data"]]:
    values, status = jax.vmap(fit)(drawn, ranks)
    return values[:, :, 0].T, status[:, 0]


@eqx.filter_jit
def resample(
    fit: Fit,
    drawn: Drawn,
    ranks: Ranks,
    cells: Int[Array, " cell"],
    seed: Seed,
    numbers: Int[Array, " 3"],
    size: int,
) -> Float[Array, "cell replicate"]:
    """`size` bootstrap replicates of one data set.

    `numbers` are its position in `drawn`, its number in the study, and the first replicate.
    """
    drawn, ranks = jax.tree.map(lambda x: x[numbers[0]], (drawn, ranks))
    numbers = numbers.astype(jnp.uint32)
    own_seed: Any = jax.random.key_data(replicate_keys(seed, numbers[1:2])[0])
    keys = replicate_keys(own_seed, numbers[2] + jnp.arange(size, dtype=jnp.uint32))
    counts = draw_counts(keys, fit.n, drawn.steps.exit.shape[-1])
    return rows(fit(drawn, ranks, counts)[0], cells)


@jax.jit
def add_up(
    values: Cells,
    reference: Cells,
    cells: Int[Array, " cell"],
    centre: Float[Array, " cell"],
    count: Number,
) -> tuple[Float[Array, "sum cell"], Cells]:
    """The `MOMENTS` of the first `count` data sets, and the estimates in the order of `cells`."""
    wanted = (jnp.arange(values.shape[1]) < count)[None]

    def errors(estimates: Cells) -> tuple[Cells, Cells]:
        defined = jnp.isfinite(estimates) & wanted
        return defined.astype(float), jnp.where(defined, estimates - centre[:, None], 0)

    values = rows(values, cells).astype(float)
    defined, error = errors(values)
    square = error * error
    other = errors(rows(reference, cells).astype(float))[1]
    terms = (defined, error, square, square * error, square * square, jnp.abs(error))
    terms += (square * other * other,)
    return jnp.stack([term.sum(axis=1) for term in terms]), values
