"""The replicates of a resampling test, which stay where they were drawn until it is decided."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msmjax._backend.active import Array, computing, on_accelerator
from msmjax._backend.primitives import Output
from msmjax._backend.programs import compiled
from msmjax._backend.sizes import Plan
from msmjax._core.statistic import Status
from msmjax._inference.bootstrap import bootstrap
from msmjax._inference.task import Task


class NullReplicates(NamedTuple):
    """On the host, or on an accelerator. Only a function that is given to `decided` reads them."""

    estimate: Float[Array, "curve point"]
    values: Float[Array, "curve point replicate"]
    status: Status


@compiled()
def _in_order(drawn: tuple[Array, Array], n_points: int, n_boot: int) -> NullReplicates:
    from msmjax._backend.devices import in_order

    values, status = (in_order(table, 1 + n_boot) for table in drawn)
    values = values[:, :n_points].astype(float)
    return NullReplicates(values[..., 0], values[..., 1:], status[1:])


def null_replicates(task: Task, n_points: int, n_boot: int, plan: Plan) -> NullReplicates:
    """As `bootstrap`, for a statistic with few values."""
    if on_accelerator():
        from msmjax._backend.devices import in_use
        from msmjax._inference.device_bootstrap import drawn_on_devices

        with in_use:
            return _in_order(drawn_on_devices(task, n_points, n_boot, plan), n_points, n_boot)
    drawn = bootstrap(task, n_points, n_boot, plan)
    estimate = drawn.estimate.reshape(-1, n_points)
    values = drawn.at(np.arange(estimate.size)).reshape(*estimate.shape, -1)
    return NullReplicates(estimate, values, drawn.status[1:])


def decided(program: Callable[..., Output], *arguments: object) -> Output:
    """What a `Program` makes of `NullReplicates`, on the host. Call it where they were drawn."""
    if not on_accelerator():
        with computing("numpy"):
            return program(*arguments)
    import jax

    from msmjax._backend import devices

    with devices.in_use:
        return jax.device_get(program(*devices.shared(arguments)))
