"""Random streams that are the same on both back ends, and in every release.

Replicate k depends on the seed, the stream and k, and on nothing else. Keys are those of
Philox-4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). It compiles five times faster than JAX's
default and ignores the user's PRNG settings. JAX's own Philox gives other 64-bit draws in 0.12 than
in 0.10, so that a seed would not name one data set, and a checkpoint would resume another stream.
"""

import numpy as np
from jaxtyping import Float, Int, UInt32, UInt64
from numpy.typing import ArrayLike

from msmjax._backend.active import Array, on_numpy, tracing_for_accelerator, xp
from msmjax._backend.programs import compiled

# A key. Several keys go on the axes before the last.
Seed = UInt32[Array, "... 2"]
Streams = UInt64[Array, " replicate"]
_MULTIPLIERS = np.array([0xD2511F53, 0xCD9E8D57], np.uint32)
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)
_GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)
_LOW_HALF = np.uint64(2**32 - 1)
_ZERO = np.zeros((), np.uint32)


def _product(factor: Array, words: Array) -> tuple[Array, Array]:
    """The high and the low word. Held in 64 bits, a word is the low half alone."""
    if words.dtype == np.uint64:
        product = (words & _LOW_HALF) * np.uint64(factor)
        return product >> np.uint64(32), product
    from jax import lax

    return lax.mulhi(factor, words), factor * words


def _round(words: list[Array], _: object) -> tuple[list[Array], None]:
    first, second, a, b, c, d = words
    (high_a, low_a), (high_c, low_c) = map(_product, _MULTIPLIERS, (a, c))
    keys = first + _KEY_STEPS[0], second + _KEY_STEPS[1]
    return [*keys, high_c ^ b ^ first, low_c, high_a ^ d ^ second, low_a], None


@compiled()
def block(key: Seed, a: Array, b: Array, c: Array, d: Array) -> tuple[Array, ...]:
    """The four output words for the counter (a, b, c, d), element by element.

    They are computed in 64 bits if `b` has as many, which on a CPU is faster.
    """
    words = [*xp.broadcast_arrays(key[..., 0], key[..., 1], a, b, c, d)]
    if on_numpy():
        words = [x.astype(np.uint64) for x in words]
        for _ in range(10):
            words = _round(words, None)[0]
    else:
        from jax import lax

        # JAX 0.10 cannot compile `mulhi` in a program that runs on several devices.
        kind = np.uint64 if tracing_for_accelerator() else b.dtype
        # The round is traced once, and then written out.
        words = lax.scan(_round, [x.astype(kind) for x in words], length=10, unroll=True)[0]
    return tuple(x.astype(np.uint32) for x in words[2:])


def key_from(number: Array) -> Seed:
    # Two shifts, since one by 32 is undefined for a 32-bit number.
    high, low = (number >> 16 >> 16).astype(np.uint32), number.astype(np.uint32)
    return xp.stack(block(np.zeros(2, np.uint32), high, low, _ZERO, _ZERO)[:2])


def child_keys(key: Seed, numbers: ArrayLike) -> Seed:
    """An independent key for each number, as `jax.random.fold_in` gives."""
    counter = xp.asarray(numbers).astype(np.uint32)
    return xp.stack(block(key, _ZERO, _ZERO, _ZERO, counter)[:2], axis=-1)


def random_bits(key: Seed, width: int, positions: UInt32[Array, "..."]) -> Array:
    a, b, c, d = block(key, _ZERO, positions, _ZERO, _ZERO)
    if width == 64:
        return a.astype(np.uint64) << 32 | b.astype(np.uint64)
    return (a ^ b ^ c ^ d).astype(f"uint{width}")


def uniforms(keys: UInt32[Array, "key 2"], count: int) -> Float[Array, "count key"]:
    """The first numbers in [0, 1) of each key, as `jax.random.uniform` gives them."""
    bits = random_bits(keys[None], 64, xp.arange(count, dtype=np.uint32)[:, None])
    return (bits >> 12 | np.float64(1).view(np.uint64)).view(np.float64) - 1


def seed_words(seed: int, *stream: int) -> Seed:
    """Key data for one of a seed's independent streams, made on the host so nothing compiles."""
    return np.random.SeedSequence(seed, spawn_key=stream).generate_state(2)


def mixed(values: UInt64[Array, "..."]) -> UInt64[Array, "..."]:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    values = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> 27)) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> 31)


def split_mix(key: Seed, positions: UInt64[Array, "..."]) -> UInt64[Array, "..."]:
    """The outputs at these positions, counted from 1, of the SplitMix64 generator with this key."""
    halves = xp.asarray(key).astype(xp.uint64)
    return mixed((halves[0] << 32 | halves[1]) + _GOLDEN_STEP * positions)


def replicate_streams(words: Seed, numbers: Int[Array, " replicate"]) -> Streams:
    """A SplitMix64 generator for each replicate, seeded by another such generator.

    It takes a fifth of the time of JAX's generators, which would be a good part of a bootstrap.
    """
    return split_mix(words, numbers.astype(xp.uint64) + 1)


def words_at(streams: Streams, position: Int[Array, "*word 1"]) -> UInt64[Array, "*word replicate"]:
    """The outputs of those generators at positions that are counted from 0."""
    along = _GOLDEN_STEP * (position.astype(xp.uint64) + 1)
    return mixed(xp.expand_dims(streams, tuple(range(position.ndim - 1))) + along)
