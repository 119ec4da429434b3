"""Which back end a call runs on."""

from collections.abc import Callable
from typing import get_args

from msmjax._backend.active import Chosen
from msmjax._backend.module import is_built_in
from msmjax._base.checks import check_choice
from msmjax._base.choices import Backend
from msmjax._base.one_run import runs_once

# Stays, times the cost of a statistic, up to which NumPy has finished before XLA has compiled.
_EVERYDAY = 50_000
# Up to these, NumPy has finished before JAX has been imported and has loaded its programs, let
# alone compiled them: the work of one estimate, and that of all replicates.
_ONE_RUN, _ONE_BOOTSTRAP = 150_000, 5_000_000
# For each group, NumPy's calls cost as much as so many stays do.
_PER_GROUP = 300


def choose_backend(
    asked: Backend,
    work: float,
    *,
    code: object = None,
    replicates: float = 0,
    count_groups: Callable[[], int] = lambda: 1,
    autodiff: bool = False,
) -> Chosen:
    """One estimate on a sample of everyday size runs on NumPy, and all else on JAX.

    While `running_once`, NumPy also takes a larger sample, and a small bootstrap, whose every
    replicate does the `work` again.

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
    if obstacle or not runs_once():
        return "jax" if obstacle or replicates or work > _EVERYDAY else "numpy"
    resampling = replicates and replicates * (work + _PER_GROUP * count_groups())
    return "jax" if work > _ONE_RUN or resampling > _ONE_BOOTSTRAP else "numpy"
