"""The programs of a study whose methods all have a sweep, on a CPU.

There the device is the host, and NumPy sorts several times faster than XLA.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from msmjax._backend.programs import UNSPLIT, WIDE, Packed, Program
from msmjax._core.graph import ILLNESS_DEATH
from msmjax._core.paths import Paths, each_step
from msmjax._studies.fast.marks import Exits, Marks, exits_of, marks_of
from msmjax._studies.fast.side_by_side import MOST_SUBJECTS
from msmjax._studies.fast.sweeps import SWEEPS
from msmjax._studies.programs import Fit, Parts
from msmjax._studies.targets import TransitionTarget


def suits(fits: Sequence[Fit], capacity: int) -> bool:
    return (
        jax.default_backend() == "cpu"
        and capacity <= MOST_SUBJECTS
        and type(fits[0].target) is TransitionTarget
        and (fits[0].graph, fits[0].precision) == (ILLNESS_DEATH, "float64")
        and all(type(fit.method) in SWEEPS for fit in fits)
    )


@partial(Program, options=UNSPLIT, static_argnums=1)
def observe(
    paths: Paths, capacity: int
) -> tuple[tuple[Exits, Exits], Int[Array, " data"], Bool[Array, " data"]]:
    """As `programs.observe`; and the data sets in which someone does not start healthy."""
    (one, two), faults = jax.vmap(partial(each_step, graph=ILLNESS_DEATH))(paths)
    faults = jnp.bitwise_or.reduce(faults, axis=1)
    return exits_of(one, two, 1, capacity), faults, (one.source != 0).any(axis=1)


_marks = Program(marks_of, UNSPLIT)


def sort(exits: tuple[Exits, Exits], asked: Float[Array, " time"]) -> Marks:
    keys = np.concatenate([np.asarray(state.key) for state in exits], axis=1)
    keys.sort(axis=1)
    return _marks(keys, asked)


@partial(Program, options=WIDE)
def estimate(
    packed: Packed[Fit], exits: tuple[Exits, Exits], marks: Marks
) -> tuple[Parts, Int[Array, " data"]]:
    fit = packed.tree
    assert isinstance(fit.target, TransitionTarget)
    curves, status = SWEEPS[type(fit.method)](fit.method, exits, marks, fit.target.table)
    return [curve.reshape(len(curve), -1) for curve in curves], status
