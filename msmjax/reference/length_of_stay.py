"""The change in length of stay due to an intermediate event (Schulgen and Schumacher, 1996)."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from . import graphs
from .graphs import ILLNESS_DEATH, EdgeList
from .paths import Path
from .stays import observed_stays


def excess_stay(
    paths: Sequence[Path],
    *,
    edges: EdgeList = ILLNESS_DEATH,
    weights: ArrayLike | None = None,
    weighting: Literal["all", "intermediate", "other"] = "all",
) -> float:
    """The expected extra stay of those in state 1 over those in state 0, as R's ``etm::clos``.

    All other states are absorbing. Let u run over the times of the moves, 0 included, the last of
    which is tau, and let phi_h(u) = u + the area under P_h0(u, .) + P_h1(u, .) up to tau: whoever
    has not been absorbed by tau leaves then. The result is the sum of v(u) (phi_1(u) - phi_0(u)),
    where the difference counts as 0 unless both states have someone at risk at the next move
    after u. The weights v depend on ``weighting``:

    - ``"all"`` (``e.phi``): P_00(0, u-) times the hazard of leaving state 0 at u. They are not
      rescaled, and sum to less than 1 if state 0 never empties.
    - ``"intermediate"`` (``e.phi.weights.1``): the part of that which goes to state 1.
    - ``"other"`` (``e.phi.weights.other``): the part that is absorbed directly.

    The last two are rescaled to sum to 1, times with a difference of 0 included, and give NaN if
    there is no such move. ``aw=TRUE`` adds them to the output of ``clos`` and leaves ``e.phi``
    as it is.

    This equals etm 1.1.1 when it is given two absorbing states. Given one, its results are those
    of multiplying the factors of P(u, .) in reverse order, with tau the last follow-up. That is
    not reproduced: here the answer does not depend on how the end of a stay is subdivided.
    """
    if graphs.transient(edges) != [0, 1] or (0, 1) not in edges or (1, 0) in edges:
        raise ValueError("excess_stay needs a move from state 0 to 1, and absorbing states.")
    stays, n = observed_stays(paths, weights, changing=True), graphs.size(edges)
    moves = stays.move_times(-np.inf)
    destinations = {"all": slice(1, n), "intermediate": slice(1, 2), "other": slice(2, n)}
    steps = [np.eye(n) + stays.hazard(u, n) for u in moves]

    # The time still to be spent in states 0 and 1 from each move on, built backwards from tau.
    remaining = np.zeros((len(moves), 2))
    for k in reversed(range(len(moves) - 1)):
        remaining[k] = moves[k + 1] - moves[k] + steps[k + 1][:2, :2] @ remaining[k + 1]

    total, mass, p00 = 0.0, 0.0, 1.0
    for k, step in enumerate(steps):
        v = p00 * step[0, destinations[weighting]].sum()
        p00 *= step[0, 0]
        mass += v
        if k + 1 < len(moves) and all(stays.at_risk(h, moves[k + 1]).any() for h in (0, 1)):
            total += v * (remaining[k, 1] - remaining[k, 0])
    if weighting == "all":
        return float(total)
    return float(total / mass) if mass > 0 else np.nan
