"""The subjects that are resampled, and the counts that a replicate draws."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from msmjax._backend.capacity import padded, reserve
from msmjax._backend.keys import Seed, random_words
from msmjax._core.risk import rows, sum_into
from msmjax._core.sample import Weights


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

    def draw(self, numbers: Int[Array, " replicate"]) -> Int[Array, "subject replicate"]:
        arrays: Any = self
        capacity = len(self.count)
        return draw_counts(self.seed, numbers, arrays.n_people, capacity, arrays.subject_of_person)

    def weigh(self, counts: Weights) -> Weights:
        return counts if self.weight is None else counts * self.weight[:, None]


def draw_counts(
    seed: Seed,
    numbers: Int[Array, " replicate"],
    n_people: Int[Array, ""] | int,
    capacity: int,
    subject_of_person: Int[Array, " person"] | None = None,
) -> Int[Array, "subject replicate"]:
    """How often each subject is drawn in `n_people` draws. Padding changes no draw.

    Replicate -1 draws each person once, so that the estimate needs no program of its own.
    """
    n_draws, size = capacity if subject_of_person is None else len(subject_of_person), len(numbers)
    person = jnp.arange(n_draws, dtype=jnp.int32)[:, None]
    # Multiplying 32 random bits by n and shifting is several times cheaper than `randint`.
    bits = random_words(seed, numbers, n_draws) >> 32
    drawn = ((bits * jnp.uint64(n_people)) >> 32).astype(jnp.int32)
    drawn = jnp.where(numbers[None] < 0, person, drawn)
    if subject_of_person is not None:
        drawn = rows(subject_of_person, drawn)
    index = jnp.int32 if capacity * size < 2**31 else jnp.int64
    cell = drawn.astype(index) * size + jnp.arange(size, dtype=index)[None]
    # Bytes stay in the cache, and one person is drawn 256 times with a chance below 1e-500.
    count = jnp.uint8 if subject_of_person is None else jnp.int32
    real = jnp.broadcast_to(person < n_people, cell.shape).astype(count)
    return sum_into(capacity * size, cell.ravel(), real.ravel()).reshape(capacity, size)
