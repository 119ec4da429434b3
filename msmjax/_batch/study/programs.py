"""The device programs of a study.

Drawing, sorting, fitting and summing are compiled apart, so that a new scenario compiles no
estimator and a new method no scenario. Arrays pass between them on the device.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from msmjax._batch.draws import draw_paths
from msmjax._batch.keys import Seed, replicate_keys
from msmjax._batch.study.targets import DataSet, Estimates, Target
from msmjax._batch.units import draw_counts
from msmjax._kernels.drawn_sample import Drawn, Ranks, rank, sample_of
from msmjax._kernels.graph import Graph
from msmjax._kernels.paths import observed_steps
from msmjax._kernels.sample import Weights
from msmjax.scenarios._base import Scenario, graph_of

Parts = list[Float[Array, "data cell"]]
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
        return self.target(self.method, DataSet(sample, ranks.asked, drawn.covariates), weights)


@eqx.filter_jit
def estimate(fit: Fit, drawn: Drawn, ranks: Ranks, group: int) -> tuple[Parts, Int[Array, " data"]]:
    """The estimates in each data set, `group` of them at a time so as to stay in the cache."""
    parts, status = lax.map(lambda data: fit(*data), (drawn, ranks), batch_size=group)
    return [part[:, :, 0] for part in parts], status[:, 0]


@eqx.filter_jit
def resample(
    fit: Fit,
    drawn: Drawn,
    ranks: Ranks,
    seed: Seed,
    numbers: Int[Array, " 3"],
    size: int,
) -> list[Float[Array, "cell replicate"]]:
    """`size` bootstrap replicates of one data set.

    `numbers` are its position in `drawn`, its number in the study, and the first replicate.
    """
    drawn, ranks = jax.tree.map(lambda x: x[numbers[0]], (drawn, ranks))
    numbers = numbers.astype(jnp.uint32)
    own_seed: Any = jax.random.key_data(replicate_keys(seed, numbers[1:2])[0])
    keys = replicate_keys(own_seed, numbers[2] + jnp.arange(size, dtype=jnp.uint32))
    counts = draw_counts(keys, fit.n, drawn.steps.exit.shape[-1])
    return fit(drawn, ranks, counts)[0]


@jax.jit
def add_up(
    values: Parts, reference: Parts | None, centre: Float[Array, " cell"], count: Number
) -> Float[Array, "sum cell"]:
    """The `MOMENTS` of the first `count` data sets. The first method has no other `reference`."""
    wanted = (jnp.arange(len(values[0])) < count)[:, None]

    def errors(parts: Parts) -> Float[Array, "data cell"]:
        error = jnp.concatenate(parts, axis=1).astype(float) - centre[None]
        return jnp.where(wanted, error, jnp.nan)

    def add(sums: tuple, errors: tuple[Array, Array]) -> tuple[tuple, None]:
        error, other = (jnp.where(jnp.isfinite(x), x, 0) for x in errors)
        square = error * error
        terms = (jnp.isfinite(errors[0]), error, square, square * error, square * square)
        terms += (jnp.abs(error), square * other * other)
        return tuple(total + term for total, term in zip(sums, terms, strict=True)), None

    own = errors(values)
    both = own, own if reference is None else errors(reference)
    return jnp.stack(lax.scan(add, (jnp.zeros_like(centre),) * 7, both, unroll=8)[0])
