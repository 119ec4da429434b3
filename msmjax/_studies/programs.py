"""The device programs of a study.

Drawing, sorting, fitting and summing are compiled apart, so that a new scenario compiles no
estimator and a new method no scenario. Arrays pass between them on the device.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from msmjax._backend.keys import Seed, replicate_keys
from msmjax._backend.programs import UNSPLIT, WIDE, Packed, Program
from msmjax._backend.scans import by_platform
from msmjax._core.graph import Graph
from msmjax._core.paths import Paths, observed_steps
from msmjax._core.sample import Weights
from msmjax._inference.resampler import draw_counts
from msmjax._studies.drawn_sample import Drawn, Ranks, rank, sample_of
from msmjax._studies.draws import draw_paths
from msmjax._studies.targets import DataSet, Estimates, Target
from msmjax.scenarios._base import Scenario

Parts = list[Float[Array, "data cell"]]
Number = Int[Array, ""]
# The data sets that a CPU fits at once.
_IN_CACHE = 8


@partial(Program, options=WIDE, static_argnums=(1, 2))
def draw(scenario: Packed[Scenario], n: int, size: int, seed: Seed, first: Number) -> Paths:
    """`size` data sets from number `first`. In a larger program, XLA would draw each random
    number again wherever it is used."""
    return draw_paths(scenario.tree, n, seed, first + jnp.arange(size))


@partial(Program, options=UNSPLIT, static_argnums=(1, 2))
def observe(paths: Paths, graph: Graph, capacity: int) -> tuple[Drawn, Int[Array, " data"]]:
    """What is seen of the data sets, and their `Fault` flags."""
    steps, faults = jax.vmap(partial(observed_steps, graph=graph))(paths)
    drawn = Drawn(steps, paths.truncation, paths.covariates)
    return drawn.padded(capacity), jnp.bitwise_or.reduce(faults, axis=1)


sort = Program(rank, UNSPLIT)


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


@partial(Program, options=UNSPLIT)
def estimate(packed: Packed[Fit], drawn: Drawn, ranks: Ranks) -> tuple[Parts, Int[Array, " data"]]:
    """The estimates in each data set."""
    fit = packed.tree

    def in_groups(data: tuple) -> Estimates:
        return lax.map(lambda one: fit(*one), data, batch_size=_IN_CACHE)

    parts, status = by_platform(
        (drawn, ranks), cpu=in_groups, parallel=lambda data: jax.vmap(fit)(*data)
    )
    return [part[:, :, 0] for part in parts], status[:, 0]


@partial(Program, options=UNSPLIT, static_argnames="size")
def resample(
    packed: Packed[Fit],
    drawn: Drawn,
    ranks: Ranks,
    seed: Seed,
    numbers: Int[Array, " 3"],
    size: int,
) -> list[Float[Array, "cell replicate"]]:
    """`size` bootstrap replicates of one data set.

    `numbers` are its position in `drawn`, its number in the study, and the first replicate.
    """
    fit = packed.tree
    drawn, ranks = jax.tree.map(lambda x: x[numbers[0]], (drawn, ranks))
    numbers = numbers.astype(jnp.uint32)
    own_seed: Any = jax.random.key_data(replicate_keys(seed, numbers[1:2])[0])
    replicates = numbers[2] + jnp.arange(size, dtype=jnp.uint32)
    counts = draw_counts(own_seed, replicates, fit.n, drawn.steps.exit.shape[-1])
    return fit(drawn, ranks, counts)[0]


@partial(Program, options=UNSPLIT)
def add_up(
    values: Parts, reference: Parts | None, centre: Float[Array, " cell"], count: Number
) -> Float[Array, "sum cell"]:
    """The `MOMENTS` of the first `count` data sets. The first method has no other `reference`."""
    wanted = (jnp.arange(len(values[0])) < count)[:, None]
    centres = jnp.split(centre[None], len(values), axis=1)

    def moments(own: Array, other: Array, centre: Array) -> list[Float[Array, " cell"]]:
        error, other = (jnp.where(wanted & jnp.isfinite(x), x - centre, 0) for x in (own, other))
        square, defined = error * error, (wanted & jnp.isfinite(own)).astype(float)
        terms = [defined, error, square, square * error, square * square, jnp.abs(error)]
        terms += [] if reference is None else [square * other * other]
        zeros = [0.0] * len(terms)
        sums = lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))
        return [*sums, sums[4]] if reference is None else sums

    return jnp.block(
        [list(row) for row in zip(*map(moments, values, reference or values, centres), strict=True)]
    )
