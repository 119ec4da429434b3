"""When a trial is analysed, and how long each patient has been followed by then."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from msmjax._core.graph import Graph
from msmjax._core.paths import Paths, Step, among, each_step

PerSubject = Float[Array, " subject"]


def _bits(times: Array) -> Array:
    """Integers in the order of the times, which are not negative."""
    return lax.bitcast_convert_type(times, jnp.int64)


def _smallest(times: PerSubject, rank: Float[Array, ""]) -> Float[Array, ""]:
    """The time of this rank, counted from 1; infinite if fewer are finite.

    It bisects by counting, which takes a CPU a small part of the time of XLA's sort.
    """
    bits, finite = _bits(times), times < jnp.inf

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low) // 2
        count = (bits <= middle).sum(dtype=jnp.int32)
        return jnp.where(count <= rank, middle, low), jnp.where(count >= rank, middle, high)

    bounds = bits.min() - 1, jnp.where(finite, bits, 0).max()
    _, bound = lax.while_loop(lambda bounds: bounds[1] - bounds[0] > 1, halve, bounds)
    return jnp.where(finite.sum() >= rank, jnp.where(bits <= bound, times, 0).max(), jnp.inf)


def _milestones(
    paths: Paths, graph: Graph, endpoint: tuple[int, ...]
) -> tuple[PerSubject, PerSubject]:
    """The times on study of the end point, if it is seen, and of the last thing that happens."""
    steps, _ = each_step(paths, graph)

    def of(step: Step) -> tuple[Array, Array]:
        seen = step.present & (step.exit < jnp.inf)
        reached = jnp.where(seen & among(step.target, endpoint), step.exit, jnp.inf)
        return reached, jnp.where(seen, step.exit, 0)

    if not isinstance(steps, list):
        reached, last = of(steps)
        return reached.min(axis=0), last.max(axis=0)
    reached, last = of(steps[0])
    for later, latest in map(of, steps[1:]):
        reached, last = jnp.minimum(reached, later), jnp.maximum(last, latest)
    return reached, last


def _last_day(recruited: PerSubject, last: PerSubject) -> Float[Array, ""]:
    return jnp.where(recruited < jnp.inf, recruited + last, 0).max()


def at_the_end(
    paths: Paths, graph: Graph, recruited: PerSubject
) -> tuple[Float[Array, ""], PerSubject]:
    """The calendar time of the last thing that happens, and follow-up without a limit."""
    _, last = _milestones(paths, graph, ())
    return _last_day(recruited, last), jnp.where(recruited < jnp.inf, jnp.inf, 0)


def at_an_event(
    paths: Paths,
    graph: Graph,
    recruited: PerSubject,
    endpoint: tuple[int, ...],
    events: Float[Array, ""],
    latest: float | None,
) -> tuple[Float[Array, ""], PerSubject]:
    """The calendar time of the event with this number, or `latest`; and the follow-up by then."""
    reached, last = _milestones(paths, graph, endpoint)
    calendar = recruited + reached
    cutoff = _smallest(calendar, events)
    if latest is None:
        cutoff = jnp.where(cutoff < jnp.inf, cutoff, _last_day(recruited, last))
    else:
        cutoff = jnp.minimum(cutoff, latest)
    # The calendar decides what is seen, since cutoff - recruited can round to either side.
    follow_up = jnp.maximum(cutoff - recruited, jnp.where(recruited + last <= cutoff, last, 0))
    just_before = lax.bitcast_convert_type(jnp.maximum(_bits(reached) - 1, 0), jnp.float64)
    counted = calendar <= cutoff
    return cutoff, jnp.where(
        counted, jnp.maximum(follow_up, reached), jnp.minimum(follow_up, just_before)
    )
