"""True values that follow from a scenario's P(s, t). Each is None where it cannot be known."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise, repeat

import jax
import numpy as np
from jaxtyping import Float

from msmjax._backend.active import Array
from msmjax._core.graph import Graph
from msmjax.scenarios._base import Scenario, graph_of

Matrices = Float[np.ndarray, "time from to"]
Times = Float[np.ndarray, " time"]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
# The short periods over which hazards are taken as constant: about this many in all.
_PERIODS = 128
_POINTS_IN_A_SEARCH = 16


def known(truth: Callable, shape: tuple, *points: object, **given: object) -> Array | None:
    """What a scenario's method gives, unless it is not implemented or lacks these covariates."""
    if given:
        try:
            inspect.signature(truth).bind(*points, **given)
        except TypeError:
            return None
    try:
        values = np.asarray(truth(*points, **given), float)
    except NotImplementedError:
        return None
    if values.shape != shape:
        raise ValueError(f"The scenario's {truth.__name__} has shape {values.shape}, not {shape}.")
    return values


def _logarithms(matrices: Float[np.ndarray, "... from to"]) -> Float[np.ndarray, "... from to"]:
    """Of matrices near the identity, by the series of atanh. SciPy's takes them one at a time."""
    identity = np.eye(matrices.shape[-1])
    base = np.linalg.solve(matrices + identity, matrices - identity)
    series = 0 * base
    for k in range(79, 0, -2):
        series = base @ base @ series + 2 / k * identity
    return base @ series


@dataclass(frozen=True)
class Truths:
    """Of a scenario, among those with the `given` values of covariates."""

    scenario: Scenario
    given: Mapping[str, object]

    @property
    def graph(self) -> Graph:
        return graph_of(self.scenario)

    def probabilities(self, s: float, times: Times) -> Matrices | None:
        shape = (len(times), self.graph.size, self.graph.size)
        return known(self.scenario.truth, shape, np.asarray(s, float), times, **self.given)

    @cached_property
    def _for_many_calls(self) -> Callable:
        """Compiled once, if the scenario's code is JAX's."""
        program = jax.jit(partial(self.scenario.truth, **self.given))
        try:
            program.trace(np.zeros(()), np.ones(2))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return self.probabilities
        return program

    def mean_times(self, s: float, horizons: Times) -> Matrices | None:
        """The area under P(s, ·). The nodes crowd towards s, where a hazard may be infinite."""
        root, areas = (_NODES + 1) / 2, []
        for length in horizons - s:
            if (values := self.probabilities(s, s + length * root**2)) is None:
                return None
            areas.append(length * np.tensordot(_WEIGHTS * root, values, 1))
        return np.array(areas)

    def _accumulated(
        self, s: float, times: Times, total: Callable[[Matrices], Matrices]
    ) -> Matrices | None:
        """`total(steps)` at each time, where a step is the logarithm of P over a short period.

        That is the hazard among all who are in a state, also without the Markov property. Its
        error is then of first order, and is removed by comparing two lengths of the period.
        """
        ends = np.append(s, times)
        shares = np.diff(ends) / ((times[-1] - s) or 1)
        pairs = np.ceil(_PERIODS / 2 * np.sqrt(shares / len(times) + shares**2) + 1).astype(int)
        inner = [np.linspace(0, 1, 2 * count + 1)[1:] for count in pairs]
        inner[0] = inner[0] ** 2
        edges = np.concatenate([[s], *map(np.interp, inner, repeat([0, 1]), pairwise(ends))])
        if self.probabilities(s, edges[:2]) is None:
            return None
        later = np.column_stack([edges[1:], np.append(edges[2:], edges[-1])])
        found = [self._for_many_calls(np.asarray(x), y) for x, y in zip(edges, later, strict=False)]
        steps = _logarithms(np.array(found))
        fine, coarse = total(steps[:, 0]), total(steps[::2, 1])
        return 2 * fine[2 * pairs.cumsum() - 1] - coarse[pairs.cumsum() - 1]

    def hazards(self, s: float, times: Times) -> Matrices | None:
        """What Nelson-Aalen estimates."""
        return self._accumulated(s, times, lambda steps: np.cumsum(steps, axis=0))

    def incidence(self, origin: int, states: Collection[int], times: Times) -> Times | None:
        """The probability of having entered one of `states`."""
        from scipy.linalg import expm

        graph, inside = self.graph, list(states)
        beyond = {j for h in states for j in graph.reachable(h)} - set(states)
        if any(set(graph.reachable(h)) & set(states) for h in beyond):
            # The hazards of those who come back are mixed with the hazards of first entries.
            return None

        def stopped(steps: Matrices) -> Matrices:
            goes_on = ~np.isin(np.arange(graph.size), inside)[:, None]
            return np.array([*accumulate(expm(np.where(goes_on, steps, 0)), np.matmul)])

        found = self._accumulated(0, times, stopped) if beyond else self.probabilities(0, times)
        return None if found is None else found[:, origin, inside].sum(axis=1)

    def quantile(self, origin: int, states: Collection[int], share: float, near: float) -> float:
        """When the incidence reaches this share; NaN if unknown, or if not by 64 times `near`."""
        times = near * 2.0 ** np.arange(7 - _POINTS_IN_A_SEARCH, 7)
        low, below = 0.0, 0.0
        for _ in range(4):
            values = self.incidence(origin, states, times)
            if values is None or not (values >= share).any():
                return np.nan
            first = int(np.argmax(values >= share))
            low, below = (times[first - 1], values[first - 1]) if first else (low, below)
            high, above = times[first], values[first]
            # With a margin, since the next grid has another error.
            margin = (high - low) / 2
            times = np.linspace(max(low - margin, low / 2), high + margin, _POINTS_IN_A_SEARCH)
        return float(np.interp(share, [below, above], [low, high]))
