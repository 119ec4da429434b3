"""A presmoother that is known in advance."""

from collections.abc import Callable
from numbers import Real

from numpy.typing import ArrayLike

from msmjax._backend.active import xp
from msmjax._core.risk import PerStay
from msmjax._core.statistic import Status, regular
from msmjax._estimators.presmoothing import Fitted, Presmoother, Regression

Known = Callable[..., ArrayLike] | float | None


class FixedPresmoother(Presmoother):
    """Known probabilities that an observed time is an event, such as a simulation's true ones.

    Nothing is fitted. Each argument is a probability, or a JAX function of arrays [stay]:
    `m0(z)`, `m1(z, t)` and `m2(t)`. `function` serves every model that has none of its own,
    and gets one array per regressor. A value outside [0, 1] makes the estimates NaN.

    Amorim, de Uña-Álvarez and Meira-Machado (2011), Statistics and Probability Letters 81, 797.

    >>> import msmjax as msm
    >>> known = msm.FixedPresmoother(m0=lambda z: (4 - z) / (5 - z), m1=0.7)
    >>> estimator = msm.AalenJohansen(presmooth=known)
    """

    functions: dict[str, Known]

    def __init__(
        self, function: Known = None, *, m0: Known = None, m1: Known = None, m2: Known = None
    ) -> None:
        given = {"function": function, "m0": m0, "m1": m1, "m2": m2}
        self.functions = {name: known for name, known in given.items() if known is not None}
        if not self.functions:
            raise ValueError("FixedPresmoother needs a function, or some of m0, m1 and m2.")
        for name, known in self.functions.items():
            if isinstance(known, str) or (isinstance(known, Real) and not 0 <= float(known) <= 1):
                raise ValueError(f"{name}={known!r} must be a function, or a number from 0 to 1.")

    def fit(self, problem: Regression) -> Fitted:
        known = self.functions.get(problem.model, self.functions.get("function"))
        if known is None:
            wanted = f"{problem.model}= or " if problem.model in ("m0", "m1", "m2") else ""
            raise ValueError(
                f"This estimate needs the model {problem.model!r}, which the FixedPresmoother "
                f"lacks. Give it {wanted}one function for every model."
            )
        weights = problem.weights
        members, times = problem.members_and_times()
        values = xp.asarray(known(*times.T) if callable(known) else known, weights.dtype)
        if values.shape not in ((), members.shape):
            raise ValueError(
                f"The function for {problem.model!r} must return one probability per stay, "
                f"shape {members.shape}, but it returned the shape {values.shape}."
            )
        values = xp.where(members, xp.where((values >= 0) & (values <= 1), values, xp.nan), 0)
        return Fitted(xp.broadcast_to(values[:, None], weights.shape), regular(weights))

    def fit_endings(self, problem: Regression, n_destinations: int) -> tuple[list[PerStay], Status]:
        if n_destinations > 1:
            raise ValueError(
                "A FixedPresmoother gives the probability of a move but not of its destination, "
                "and a state of this graph has several. Use a fitted presmoother."
            )
        return super().fit_endings(problem, 1)
