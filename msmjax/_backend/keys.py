"""Random keys. Replicate k depends on the seed, the stream and k, and on nothing else."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Key, UInt32, UInt64

from msmjax._backend.philox import key_of

Seed = UInt32[np.ndarray, " 2"]


def seed_words(seed: int, *stream: int) -> Seed:
    """Key data for one of a seed's independent streams, made on the host so nothing compiles."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)


def replicate_keys(words: Seed, replicates: Int[Array, " replicate"]) -> Key[Array, " replicate"]:
    return jax.vmap(jax.random.fold_in, (None, 0))(key_of(words), replicates)


def mixed(values: Any) -> Any:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), for NumPy or JAX."""
    values = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> 27)) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> 31)


def random_words(
    words: Seed, replicates: Int[Array, " replicate"], count: int
) -> UInt64[Array, "word replicate"]:
    """The first outputs of a SplitMix64 generator per replicate, seeded by another such generator.

    It takes a fifth of the time of JAX's generators, which would be a good part of a bootstrap.
    """
    step, halves = np.uint64(0x9E3779B97F4A7C15), jnp.asarray(words).astype(jnp.uint64)
    streams = mixed((halves[0] << 32 | halves[1]) + step * (replicates.astype(jnp.uint64) + 1))
    return mixed(streams[None] + step * jnp.arange(1, count + 1, dtype=jnp.uint64)[:, None])
