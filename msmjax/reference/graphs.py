"""Questions about a state graph, given as (source, target) pairs of positions."""

from collections.abc import Sequence

EdgeList = Sequence[tuple[int, int]]

ILLNESS_DEATH: EdgeList = ((0, 1), (0, 2), (1, 2))


def size(edges: EdgeList) -> int:
    """The number of states."""
    return 1 + max(max(edge) for edge in edges)


def transient(edges: EdgeList) -> list[int]:
    """The states that can be left."""
    return sorted({source for source, _ in edges})


def absorbing(edges: EdgeList) -> list[int]:
    """The states that cannot be left."""
    return [state for state in range(size(edges)) if state not in transient(edges)]


def ancestors(edges: EdgeList, state: int) -> set[int]:
    """The states from which ``state`` can be reached."""
    found: set[int] = set()
    for _ in range(size(edges)):
        found |= {source for source, target in edges if target == state or target in found}
    return found


def require_progressive(edges: EdgeList) -> None:
    """Refuse a graph in which a state can be visited twice."""
    if any(state in ancestors(edges, state) for state in transient(edges)):
        raise ValueError("This estimator needs a progressive graph; aj and lmaj take any.")
