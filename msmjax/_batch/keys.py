"""Random keys. Replicate k depends on the seed, the stream and k, and on nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Key, UInt32

Seed = UInt32[np.ndarray, " 2"]


def seed_words(seed: int, *stream: int) -> Seed:
    """Key data for one of a seed's independent streams, made on the host so nothing compiles."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)


def replicate_keys(words: Seed, replicates: Int[Array, " replicate"]) -> Key[Array, " replicate"]:
    # Philox compiles five times faster than the default, and ignores the user's PRNG settings.
    root = jax.random.wrap_key_data(jnp.asarray(words), impl="philox4x32")
    return jax.vmap(jax.random.fold_in, (None, 0))(root, replicates)
