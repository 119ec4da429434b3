"""The state graph. States are positions, counted from 0."""

from dataclasses import dataclass
from functools import cached_property

Edge = tuple[int, int]


@dataclass(frozen=True)
class Graph:
    """Which moves are possible. Hashable, so that it can be a static part of a traced sample."""

    size: int
    edges: tuple[Edge, ...]

    def destinations(self, state: int) -> tuple[int, ...]:
        return tuple(target for source, target in self.edges if source == state)

    def origins(self, state: int) -> tuple[int, ...]:
        return tuple(source for source, target in self.edges if target == state)

    @cached_property
    def transient(self) -> tuple[int, ...]:
        """The states that have a way out. With no edge at all, every state is waiting for one."""
        return tuple(sorted({source for source, _ in self.edges})) or tuple(range(self.size))

    @cached_property
    def absorbing(self) -> tuple[int, ...]:
        return tuple(state for state in range(self.size) if state not in self.transient)

    def reachable(self, state: int) -> tuple[int, ...]:
        """The state itself, and every state that some path leads to."""
        seen, frontier = {state}, {state}
        while frontier:
            frontier = {j for h in frontier for j in self.destinations(h)} - seen
            seen |= frontier
        return tuple(sorted(seen))

    @cached_property
    def pairs(self) -> tuple[Edge, ...]:
        """The entries of P(s, t) that the graph does not fix at 0 or 1."""
        return tuple((h, j) for h in self.transient for j in self.reachable(h))

    @cached_property
    def progressive(self) -> bool:
        """No state can be visited twice."""
        return not any(source in self.reachable(target) for source, target in self.edges)

    @property
    def illness_death(self) -> tuple[int, int, int] | None:
        """The healthy, ill and dead states, if the graph is a path through three states with or
        without the direct move from the first to the last."""
        if self.size != 3 or not self.progressive:
            return None
        healthy, ill, dead = sorted(range(3), key=lambda state: -len(self.reachable(state)))
        return (healthy, ill, dead) if {(healthy, ill), (ill, dead)} <= set(self.edges) else None


ILLNESS_DEATH = Graph(3, ((0, 1), (0, 2), (1, 2)))
