"""One simulated data set."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from msmjax._backend.keys import replicate_keys
from msmjax._backend.programs import Packed
from msmjax._base import limits
from msmjax._base.choices import check_integer
from msmjax._data.histories import Histories, Stays
from msmjax._data.keywords import checks_keywords
from msmjax._studies.draws import data_seed, draw_one, refuse_faults
from msmjax.scenarios._base import Scenario, as_scenario, as_values, checked_draw, graph_of


# Unlike `eqx.filter_eval_shape`, a jitted function remembers what it has traced.
@partial(jax.jit, static_argnums=1)
def _draw(scenario: Packed[Scenario], n: int) -> Any:
    key = replicate_keys(data_seed(0, n), np.zeros(1, np.uint32))[0]  # type: ignore[arg-type]
    return checked_draw(scenario.tree, key, n)


def drawn_shapes(scenario: Scenario, n: int) -> Any:
    """The shapes of a draw, which is refused if it is absurdly large."""
    with jax.enable_x64(True):
        shapes = _draw.eval_shape(Packed.of(scenario), n)
    if shapes.times.size > 2 * limits.MAX_ROWS:
        raise ValueError(
            f"n={n:,} with {len(shapes.times)} moves each is more than {2 * limits.MAX_ROWS:,} "
            "times in one data set. Lower n or max_moves."
        )
    return shapes


@checks_keywords
def simulate(
    scenario: Scenario | Callable[..., Any], *, n: int, seed: int = 0, replicate: int = 0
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
    if n > 10_000:
        drawn_shapes(scenario, int(n))
    with jax.enable_x64(True):
        drawn = draw_one(scenario, int(n), data_seed(seed, n), np.asarray(replicate))  # type: ignore[arg-type]
    paths, steps, faults = jax.tree.map(np.array, drawn)
    refuse_faults(faults)
    at = subject, _ = np.nonzero(steps.present.T)
    source, target = (field.T[at].astype(int) for field in (steps.source, steps.target))
    return Histories(
        states=tuple(scenario.states),
        edges=graph.edges,
        records=Stays(subject, steps.entry.T[at], steps.exit.T[at], source, target),
        ids=np.arange(1, n + 1),
        covariates=pd.DataFrame(paths.covariates, index=pd.RangeIndex(n)),
        varying=pd.DataFrame(index=pd.RangeIndex(len(subject))),
        truncation=paths.truncation,
    )
