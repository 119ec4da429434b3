"""One simulated data set."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from msmjax._backend.active import computing
from msmjax._backend.jax_keys import key_of
from msmjax._backend.module import tree_map
from msmjax._backend.programs import compiled
from msmjax._base import limits
from msmjax._base.checks import check_integer
from msmjax._core.paths import Paths
from msmjax._data.histories import Histories, Stays
from msmjax._data.keywords import checks_keywords
from msmjax._studies.programs import data_seed, draw_one, draw_with, refuse_faults
from msmjax.scenarios._base import Scenario, as_scenario, as_values, graph_of


@compiled()
def _draw(scenario: Scenario, n: int) -> Paths:
    return draw_with(scenario, key_of(data_seed(0, n)), n)


def drawn_shapes(scenario: Scenario, n: int) -> Paths:
    """The shapes of a draw, which is refused if it is absurdly large."""
    # With the settings of a study's first chunk, which then finds the draw traced.
    with computing(), jax.default_device(jax.local_devices()[0]):
        shapes = _draw.shapes(scenario, n)
    if shapes.times.size > 2 * limits.MAX_ROWS:
        raise ValueError(
            f"n={n:,} with {len(shapes.times)} moves each is more than {2 * limits.MAX_ROWS:,} "
            "times in one data set. Lower n or max_moves."
        )
    return shapes


@checks_keywords
def simulate(
    scenario: Scenario | Callable[..., Paths], *, n: int, seed: int = 0, replicate: int = 0
) -> Histories:
    """Draw one data set.

    Args:
        scenario: One of `msmjax.scenarios`, your own subclass of `Scenario`, or a function
            `draw(key, n)` that returns the `Paths` of an illness-death model.
        n: The number of subjects.
        seed: The same seed gives the same data.
        replicate: Which data set of `run_study` with this seed and n, counted from 0.

    Example:
        >>> import msmjax as msm
        >>> scenario = msm.scenarios.CopulaIllnessDeath(censoring=msm.scenarios.Uniform(0, 4))
        >>> len(msm.simulate(scenario, n=200, seed=1))
        200
    """
    scenario = as_values(as_scenario(scenario))
    graph = graph_of(scenario)
    check_integer("n", n, 1, limits.MAX_ROWS)
    check_integer("seed", seed, 0)
    check_integer("replicate", replicate, 0, limits.MAX_REPLICATES)
    scenario.check()
    if n > 10_000:
        drawn_shapes(scenario, int(n))
    with jax.enable_x64(True):
        drawn = draw_one(scenario, int(n), data_seed(seed, n), np.asarray(replicate))
    paths, steps, faults = tree_map(np.array, drawn)
    refuse_faults(faults)
    at = subject, _ = np.nonzero(steps.present.T)
    source, target = (field.T[at].astype(int) for field in (steps.source, steps.target))
    records = Stays(subject, steps.entry.T[at], steps.exit.T[at], source, target)
    named = {
        name: pd.Categorical.from_codes(paths.covariates[name].astype(int), pd.Index(labels))
        for name, labels in scenario.categories.items()
    }
    covariates = pd.DataFrame(paths.covariates | named, index=pd.RangeIndex(n))
    varying, ids = pd.DataFrame(index=pd.RangeIndex(len(subject))), np.arange(1, n + 1)
    states = tuple(scenario.states)
    return Histories(states, graph.edges, records, ids, covariates, varying, paths.truncation)
