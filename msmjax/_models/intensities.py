"""A Markov process with constant intensities: P(t) and the likelihood, with their derivatives.

Rows are independent and go on the last axis. Derivatives are carried through the exponential with
the values, so both back ends have them exactly.
"""

from functools import reduce

import numpy as np
from jaxtyping import Bool, Float, Int

from msmjax._backend.active import Array, on_numpy, xp
from msmjax._backend.module import Module, field
from msmjax._backend.primitives import fori_loop, stop_gradient
from msmjax._core.graph import Graph

LogRates = Float[Array, "edge row"]
# Matrices [direction, from, to, row]: a value, its derivative in one direction, and the derivatives
# of both in a second. For the derivatives in every log intensity, the first axis has the edges.
Jet = list[Array]
# A state that is left this many times over in an interval is left at once, to seven digits.
_MOST_EXITS = 1e7
_TAYLOR_TERMS = 12
_MOST_WRITTEN_OUT = 8


def _product(left: Array, right: Array) -> Array:
    """Written out, a small product fuses with its neighbours under XLA; a reduction does not."""
    if on_numpy() or (size := left.shape[-2]) > _MOST_WRITTEN_OUT:
        return xp.einsum("...hkr,...kjr->...hjr", left, right)
    return reduce(xp.add, (left[..., k, None, :] * right[..., None, k, :, :] for k in range(size)))


def _leibniz(left: Jet, right: Jet) -> Jet:
    """The product rule. The bits of a position say in which directions it is a derivative."""
    splits = [[(i, k ^ i) for i in range(k + 1) if i & k == i] for k in range(len(left))]
    return [reduce(xp.add, (_product(left[i], right[j]) for i, j in own)) for own in splits]


def _exponential(generator: Jet) -> Jet:
    """By a series and squarings in which nothing is subtracted.

    A Padé form would be a LAPACK call for each row, and could turn a small probability negative.
    """
    identity = xp.eye(generator[0].shape[1], dtype=generator[0].dtype)[None, :, :, None]
    shift = stop_gradient((-identity * generator[0]).max(axis=(1, 2), keepdims=True))
    halvings = xp.ceil(xp.log2(xp.maximum(4 * shift, 1)))

    def horner(k: int, total: Jet) -> Jet:
        first, *rest = (x * (1 / (_TAYLOR_TERMS - k)) for x in _leibniz(small, total))
        return [identity + first, *rest]

    def square(k: int, jet: Jet) -> Jet:
        return [xp.where(k < halvings, *both) for both in zip(_leibniz(jet, jet), jet, strict=True)]

    small = [x * 2**-halvings for x in (generator[0] + identity * shift, *generator[1:])]
    one = [xp.broadcast_to(identity, small[0].shape), *map(xp.zeros_like, small[1:])]
    series = [x * xp.exp(-shift * 2**-halvings) for x in fori_loop(0, _TAYLOR_TERMS, horner, one)]
    return fori_loop(0, xp.nan_to_num(halvings).max().astype(int), square, series)


def _rates(log_rates: LogRates) -> Float[Array, "edge row"]:
    return xp.exp(xp.minimum(log_rates, 100))


def _flows(
    graph: Graph, log_rates: LogRates, t: Float[Array, " row"]
) -> tuple[Array, Float[Array, "edge from to"]]:
    """Each intensity times t, and what a unit of it adds to tQ."""
    sources, targets = np.eye(graph.size)[np.transpose(graph.edges)]
    flows = _rates(log_rates) * t[None]
    flows = flows / xp.maximum(sources @ sources.T @ flows / _MOST_EXITS, 1)
    return flows, sources[:, :, None] * (targets - sources)[:, None]


def transition_matrices(
    graph: Graph, log_rates: LogRates, t: Float[Array, " row"], *, slopes: bool = False
) -> Jet:
    """exp(tQ), and with `slopes` its derivatives in the log intensities."""
    flows, units = _flows(graph, log_rates, t)
    directions = [units[..., None] * flows[:, None, None]] if slopes else []
    p, *rest = _exponential([xp.tensordot(units, flows, (0, 0))[None], *directions])
    return [p[0] / p[0].sum(axis=1, keepdims=True), *rest]


class Intervals(Module):
    """A subject was in `source`, and after `length` in `target`, which may be the same."""

    source: Int[Array, " row"]
    target: Int[Array, " row"]
    length: Float[Array, " row"]
    # The target was entered at the very end, as with a death between visits.
    timed: Bool[Array, " row"]
    graph: Graph = field(static=True)
    # False if every move was seen, so that nothing happened before the end.
    panel: bool = field(static=True)

    def log_likelihood(
        self, log_rates: LogRates
    ) -> tuple[Float[Array, " row"], LogRates, Float[Array, "edge edge row"]]:
        """Each row's value, gradient and Hessian in its log intensities.

        Kalbfleisch and Lawless (1985), with Kay's (1986) term for an exact time of death.
        """
        sources, targets = np.transpose(self.graph.edges)
        enters, diagonal = targets[:, None] == self.target[None], np.eye(len(sources))[:, :, None]
        if not self.panel:
            at_risk = sources[:, None] == self.source[None]
            moved, expected = at_risk & enters, at_risk * _rates(log_rates) * self.length[None]
            value = (moved * log_rates - expected).sum(axis=0)
            return value, moved - expected, -diagonal * expected[None]
        states = xp.arange(self.graph.size)[:, None]
        (flows, units) = _flows(self.graph, log_rates, self.length)
        start = (states == self.source[None]).astype(float)
        arrivals = _rates(log_rates) * (enters & self.timed[None])
        by_origin = arrivals[:, None] * (sources[:, None, None] == states[None])
        end = xp.where(self.timed[None], by_origin.sum(axis=0), states == self.target[None])
        # The likelihood is start' exp(tQ) end, so its gradient in tQ is the transpose of the
        # exponential's derivative in the direction end start'.
        directions = units[..., None] * flows[:, None, None]
        generator, outer = directions.sum(axis=0, keepdims=True), end[:, None] * start[None]
        jet = [generator, outer[None], directions, by_origin[:, :, None] * start[None, None]]
        p, adjoint, p_slopes, adjoint_slopes = _exponential(jet)

        def by_edge(p: Array, adjoint: Array) -> Float[Array, "direction edge row"]:
            moves = adjoint[:, targets, sources] - adjoint[:, sources, sources]
            reached = (p * start[None, :, None]).sum(axis=1)[:, sources]
            return flows[None] * moves + arrivals[None] * reached

        likelihood = (start[:, None] * p[0] * end[None]).sum(axis=(0, 1))[None, None]
        gradient = by_edge(p, adjoint) / likelihood
        second = by_edge(p_slopes, adjoint_slopes) / likelihood
        hessian = second + (diagonal - gradient.swapaxes(0, 1)) * gradient
        return xp.log(likelihood[0, 0]), gradient[0], hessian
