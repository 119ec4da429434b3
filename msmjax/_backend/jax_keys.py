"""JAX keys on the package's streams, for scenarios, which draw with `jax.random`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.random import define_prng_impl
from jaxtyping import UInt32

from msmjax._backend.active import Array, known_platform
from msmjax._backend.streams import Seed, child_keys, key_from, random_bits, split_mix


def _positions(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    if math.prod(shape) > 2**32:
        raise ValueError(f"One key gives at most 2**32 values, not {shape}. Split the key first.")
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _philox_bits(key: Seed, width: int, shape: tuple[int, ...]) -> Array:
    if width < 64 or known_platform().value != "cpu":
        return random_bits(key, width, _positions(shape))
    # As a call of its own. XLA would repeat all rounds in each kernel that needs the number.
    bits = jax.jit(random_bits, static_argnums=1)(key, width, _positions(shape).astype(np.uint64))
    return set_xla_metadata(bits, inlineable="false")


PHILOX = define_prng_impl(
    key_shape=(2,),
    seed=key_from,
    split=lambda key, shape: child_keys(key, _positions(shape)),
    random_bits=_philox_bits,
    fold_in=child_keys,
    name="msmjax-philox",
    tag="msm",
)


def key_of(words: Seed) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl=PHILOX)


def _light_bits(key: Seed, width: int, shape: tuple[int, ...]) -> Array:
    words = split_mix(key, _positions(shape).astype(np.uint64) + 1)
    return (words >> 64 - width).astype(f"uint{width}")


def _light_keys(key: Seed, numbers: Array) -> Seed:
    # From far along the stream, where no draw reaches.
    words = split_mix(key, numbers.astype(np.uint64) + 2**40)
    return lax.bitcast_convert_type(words, np.uint32)


_SPLIT_MIX = define_prng_impl(
    key_shape=(2,),
    seed=key_from,
    split=lambda key, shape: _light_keys(key, _positions(shape)),
    random_bits=_light_bits,
    fold_in=_light_keys,
    name="msmjax-splitmix",
    tag="msx",
)


def lightened(key: jax.Array) -> jax.Array:
    """A key of SplitMix64, as the bootstrap uses, which is quicker to compile and to draw from."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl=_SPLIT_MIX)
