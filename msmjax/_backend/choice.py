"""Which back end a call runs on."""

from typing import get_args

from msmjax._backend.active import Chosen
from msmjax._backend.module import is_built_in
from msmjax._base.checks import check_choice
from msmjax._base.choices import Backend

# Stays, times the cost of a statistic, up to which NumPy has finished before XLA has compiled.
_EVERYDAY = 50_000


def choose_backend(
    asked: Backend,
    work: float,
    *,
    code: object = None,
    resamples: bool = False,
    autodiff: bool = False,
) -> Chosen:
    """One estimate on a sample of everyday size runs on NumPy, and all else on JAX.

    `code` is the estimator, presmoother or statistic, which may be a user's own.
    """
    check_choice("backend", asked, get_args(Backend))
    obstacle = None
    if not is_built_in(code):
        obstacle = "your own estimator, presmoother or statistic, which is JAX code"
    elif autodiff:
        obstacle = "the automatic derivatives that this estimate's influence values need"
    if asked == "numpy" and obstacle:
        raise ValueError(f"backend='numpy' cannot run {obstacle}. Use 'auto' or 'jax'.")
    if asked != "auto":
        return asked
    return "jax" if obstacle or resamples or work > _EVERYDAY else "numpy"
