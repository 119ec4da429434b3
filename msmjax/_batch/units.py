"""The subjects that are resampled, and the counts that a replicate draws."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from msmjax._batch.capacity import padded, reserve
from msmjax._batch.keys import Seed
from msmjax._kernels.sample import Weights


class Units(eqx.Module):
    """Padded subjects, each of which stands for `count` people with one sampling `weight`."""

    # Its dtype is the precision of everything computed from these units.
    count: Float[np.ndarray, " subject"]
    weight: Float[np.ndarray, " subject"] | None
    n_people: Int[np.ndarray, ""]
    # None when each subject is one person.
    subject_of_person: Int[np.ndarray, " person"] | None
    seed: Seed

    @staticmethod
    def of(
        n_subjects: int,
        capacity: int,
        count: Float[np.ndarray, " subject"] | None,
        weight: Float[np.ndarray, " subject"] | None,
        seed: Seed,
        dtype: str = "float64",
    ) -> "Units":
        lookup = None
        if count is not None:
            lookup = np.repeat(np.arange(n_subjects, dtype=np.int32), count.astype(np.int64))
        n_people = n_subjects if lookup is None else len(lookup)
        return Units(
            padded((np.ones(n_subjects) if count is None else count).astype(dtype), capacity),
            None if weight is None else padded(weight.astype(dtype), capacity),
            np.asarray(n_people),
            None if lookup is None else padded(lookup, *reserve("people", [n_people])),
            seed,
        )

    def weigh(self, counts: Weights) -> Weights:
        return counts if self.weight is None else counts * self.weight[:, None]


def draw_counts(
    keys: Key[Array, " replicate"],
    n_people: Int[Array, ""] | int,
    capacity: int,
    subject_of_person: Int[Array, " person"] | None = None,
) -> Int[Array, "subject replicate"]:
    """How often each subject is drawn in `n_people` draws. Padding changes no draw."""
    n_words = ((capacity if subject_of_person is None else len(subject_of_person)) + 1) // 2

    def counts(key: Key[Array, ""]) -> Int[Array, " subject"]:
        words = jax.random.bits(key, (n_words,), jnp.uint64)
        # Multiplying 32 random bits by n and shifting is several times cheaper than `randint`.
        halves = jnp.stack([words >> 32, words & 0xFFFFFFFF])
        drawn = ((halves * jnp.uint64(n_people)) >> 32).astype(jnp.int32)
        if subject_of_person is not None:
            drawn = subject_of_person[drawn]
        number = 2 * jnp.arange(n_words)[None] + jnp.arange(2)[:, None]
        drawn = jnp.where(number < n_people, drawn, capacity)
        totals = jnp.zeros(capacity + 1, jnp.int32)
        return totals.at[drawn].add(1, mode="promise_in_bounds", wrap_negative_indices=False)[:-1]

    return jax.vmap(counts, out_axes=1)(keys)
