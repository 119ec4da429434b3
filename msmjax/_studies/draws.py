"""Data sets drawn from a scenario. Number k depends on the seed, on n and on k alone."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from msmjax._backend.keys import Seed, replicate_keys, seed_words
from msmjax._core.paths import Fault, Paths, Step, observed_steps
from msmjax.scenarios._base import Scenario, checked_draw, graph_of

_ADVICE = {
    Fault.NOT_A_TIME: "a time that is NaN, negative or before the one it follows. Correct draw",
    Fault.ENDLESS: "a subject who is neither absorbed nor censored. Give the scenario censoring",
    Fault.OUT_OF_MOVES: (
        "a subject who used up all moves before censoring. Raise max_moves or censor earlier; "
        "in a draw of your own, end the times with a row of infinity"
    ),
    Fault.RECRUITED_LATE: (
        "too few subjects who are still followed at recruitment. Make the truncation times "
        "shorter, or for a very small n set redraw=False"
    ),
    Fault.UNKNOWN_MOVE: (
        "a start or a move that is not among its edges. States are positions, counted from 0, "
        "and two moves at one instant need an edge from the first state to the last"
    ),
}


def data_seed(seed: int, n: int) -> Seed:
    return seed_words(seed, 0, n)


def draw_paths(scenario: Scenario, n: int, seed: Seed, numbers: Int[Array, " data"]) -> Paths:
    """The data sets with these numbers, on the first axis."""
    keys = replicate_keys(seed, numbers.astype(jnp.uint32))
    return jax.vmap(lambda key: checked_draw(scenario, key, n))(keys)


@eqx.filter_jit
def draw_one(
    scenario: Scenario, n: int, seed: Seed, number: Int[Array, ""]
) -> tuple[Paths, Step, Int[Array, " subject"]]:
    paths = jax.tree.map(lambda x: x[0], draw_paths(scenario, n, seed, number[None]))
    return paths, *observed_steps(paths, graph_of(scenario))


def refuse_faults(faults: Any) -> None:
    found = int(np.bitwise_or.reduce(faults, axis=None))
    for fault, advice in _ADVICE.items():
        if found & fault:
            raise ValueError(f"The scenario drew {advice}.")
