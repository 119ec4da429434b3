"""JAX keys on the package's Philox stream, for scenarios, which draw with `jax.random`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import UInt32

from msmjax._backend.active import Array
from msmjax._backend.streams import Seed, child_keys, key_from, random_bits


def _positions(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    if math.prod(shape) > 2**32:
        raise ValueError(f"One key gives at most 2**32 values, not {shape}. Split the key first.")
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


PHILOX = define_prng_impl(
    key_shape=(2,),
    seed=key_from,
    split=lambda key, shape: child_keys(key, _positions(shape)),
    random_bits=lambda key, width, shape: random_bits(key, width, _positions(shape)),
    fold_in=child_keys,
    name="msmjax-philox",
    tag="msm",
)


def key_of(words: Seed) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl=PHILOX)
