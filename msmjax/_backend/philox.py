"""JAX keys on Philox-4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), with a stream that stays put.

Philox compiles five times faster than JAX's default and ignores the user's PRNG settings. JAX's
own Philox gives other 64-bit draws in 0.12 than in 0.10, so that a seed would not name one data
set, and a checkpoint would be resumed with another stream.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import Array, Key, UInt32

Words = UInt32[Array, " 2"]

_MULTIPLIERS = np.array([0xD2511F53, 0xCD9E8D57], np.uint32)
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)
_ZERO = np.uint32(0)


@jax.jit
def block(key: Words, a: Any, b: Any, c: Any, d: Any) -> tuple[Array, Array, Array, Array]:
    """The four output words for the counter (a, b, c, d), element by element."""
    first, second, a, b, c, d = jnp.broadcast_arrays(key[0], key[1], a, b, c, d)
    for_a, for_c = _MULTIPLIERS
    for step_first, step_second in np.arange(10, dtype=np.uint32)[:, None] * _KEY_STEPS:
        a, b, c, d = (
            lax.bitwise_xor(lax.bitwise_xor(lax.mulhi(for_c, c), b), lax.add(first, step_first)),
            lax.mul(for_c, c),
            lax.bitwise_xor(lax.bitwise_xor(lax.mulhi(for_a, a), d), lax.add(second, step_second)),
            lax.mul(for_a, a),
        )
    return a, b, c, d


def _positions(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    if math.prod(shape) > 2**32:
        raise ValueError(f"One key gives at most 2**32 values, not {shape}. Split the key first.")
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def _seed(number: Any) -> Words:
    # Two shifts, since one by 32 is undefined for a 32-bit number.
    high, low = (number >> 16 >> 16).astype(np.uint32), number.astype(np.uint32)
    return jnp.stack(block(np.zeros(2, np.uint32), high, low, _ZERO, _ZERO)[:2])


def _children(key: Words, numbers: Any) -> UInt32[Array, "... 2"]:
    return jnp.stack(block(key, _ZERO, _ZERO, _ZERO, jnp.asarray(numbers, np.uint32))[:2], axis=-1)


def _bits(key: Words, width: int, shape: tuple[int, ...]) -> Array:
    a, b, c, d = block(key, _ZERO, _positions(shape), _ZERO, _ZERO)
    if width == 64:
        return a.astype(np.uint64) << 32 | b.astype(np.uint64)
    return (a ^ b ^ c ^ d).astype(f"uint{width}")


PHILOX: Any = define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=lambda key, shape: _children(key, _positions(shape)),
    random_bits=_bits,
    fold_in=_children,
    name="msmjax-philox",
    tag="msm",
)


def key_of(words: Any) -> Key[Array, ""]:
    return jax.random.wrap_key_data(jnp.asarray(words), impl=PHILOX)
