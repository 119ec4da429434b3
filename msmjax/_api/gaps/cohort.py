"""One group's gap times on the device, with the bandwidth of `beran` settled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from msmjax._api.gaps.observed import ObservedGaps
from msmjax._backend.capacity import reserve
from msmjax._backend.keys import Seed
from msmjax._backend.threads import in_threads, with_progress
from msmjax._data.histories import Histories
from msmjax._estimators.gaps import GapBeran, GapEstimator, GapTimes
from msmjax._estimators.gaps.window_choice import MOST_PEOPLE, Pool, resample_key
from msmjax._inference.cohort import Cohort, Subjects

_gap_times = eqx.filter_jit(GapTimes.of)
_pool = eqx.filter_jit(Pool.of)


@dataclass(frozen=True)
class GapCohort(Subjects):
    observed: ObservedGaps
    gaps: GapTimes
    estimator: GapEstimator

    @staticmethod
    def of(
        data: Histories,
        estimator: GapEstimator,
        seed: Seed,
        precision: str,
        tie_breakers: Sequence[np.ndarray],
    ) -> "GapCohort":
        cohort, observed = Cohort.of(data, seed, precision, tie_breakers), ObservedGaps.of(data)
        (room,) = reserve("pairs", [len(observed.first)], slack=100)
        with jax.enable_x64(True):
            gaps = _gap_times(cohort.sample, room)
            if isinstance(estimator, GapBeran):
                width = estimator.bandwidth
                if width is None:
                    width = _chosen_bandwidth(estimator, gaps, cohort.units.count.astype(float))
                # As an array it is a value of the compiled program, and not a part of it.
                estimator = eqx.tree_at(
                    lambda e: e.bandwidth,
                    estimator,
                    np.asarray(width, float),
                    is_leaf=lambda leaf: leaf is None,
                )
        return GapCohort(data, cohort.order, cohort.units, observed, gaps, estimator)


@eqx.filter_jit
def _criterion(pool: Pool, number: Int[Array, ""], variant: int) -> Float[Array, " bandwidth"]:
    return pool.criterion(resample_key(number), variant)


def _chosen_bandwidth(estimator: GapBeran, gaps: GapTimes, count: Any) -> float:
    """As `GapBeran.bandwidth_for`, but counting people, and one short call for each resample."""
    people = int(count.sum())
    pool = _pool(gaps, count, min(*reserve("pool", [people], slack=100), MOST_PEOPLE))

    def one(number: int) -> Float[np.ndarray, " bandwidth"]:
        return np.asarray(_criterion(pool, np.asarray(number), estimator.variant))  # type: ignore[arg-type]

    criteria = in_threads(one, range(estimator.resamples))
    table: Any = np.array(list(with_progress(criteria, estimator.resamples, "bandwidth")))
    return float(eqx.filter_jit(Pool.best)(pool, table))
