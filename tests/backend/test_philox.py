"""The random stream, which must be the same in every release and under every version of JAX."""

import jax
import numpy as np
import pytest

from msmjax._backend.active import computing
from msmjax._backend.jax_keys import PHILOX, key_of
from msmjax._backend.streams import block


def words(text):
    return np.array([int(word, 16) for word in text.split()], np.uint32)


@pytest.mark.parametrize(
    ("key", "counter", "known"),
    [
        ("0 0", "0 0 0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ("ffffffff " * 2, "ffffffff " * 4, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            "a4093822 299f31d0",
            "243f6a88 85a308d3 13198a2e 03707344",
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_the_known_answers_of_random123(key, counter, known):
    np.testing.assert_array_equal(block(words(key), *words(counter)), words(known))


def test_keys_give_what_the_philox_of_jax_0_10_gives(x64):
    key, data = key_of(words("5 7")), jax.random.key_data
    assert data(jax.random.fold_in(key, 3)).tolist() == [3876274213, 2477948764]
    assert data(jax.random.split(key)).tolist() == [[3973061290, 1686245782], [766112585, 32804067]]
    assert jax.random.bits(key, (2,), "uint32").tolist() == [228517880, 2699526760]
    np.testing.assert_allclose(jax.random.uniform(key, (2,)), [0.92505042, 0.69081915], atol=1e-8)
    seeded = jax.random.fold_in(jax.random.key(2**35 + 3, impl=PHILOX), 3)
    assert jax.random.bits(seeded, (), "uint64").item() == 3986849251449211023


def test_a_study_draws_the_same_bits_in_wide_words(x64):
    def bits():
        return jax.jit(lambda key: jax.random.bits(key, (50,), "uint64")).lower(key)

    key = key_of(words("5 7"))
    narrow = bits()
    with computing():
        wide = bits()
        found = wide.compile()(key)
    assert "inlineable" in wide.as_text()
    assert "inlineable" not in narrow.as_text()
    np.testing.assert_array_equal(found, narrow.compile()(key))


def test_a_key_refuses_to_repeat_itself():
    with pytest.raises(ValueError, match="Split the key"):
        jax.jit(lambda key: jax.random.bits(key, (2**17, 2**16))).lower(key_of(words("5 7")))
