"""Data generators with their true curves, for `msmjax.simulate` and `msmjax.run_study`."""

from msmjax._core.paths import Paths
from msmjax.scenarios._base import Custom, Scenario
from msmjax.scenarios._cross_section import PrevalentCohort
from msmjax.scenarios._gap_laws import BivariateWeibull, FarlieGumbelMorgenstern
from msmjax.scenarios._gap_times import CovariateGapTimes, GapTimes
from msmjax.scenarios._graphs import Markov, SemiMarkov
from msmjax.scenarios._illness_death import CopulaIllnessDeath, LatentTimes, OnsetDependent
from msmjax.scenarios._laws import Exponential, Fixed, FollowUp, Law, Uniform, Weibull
from msmjax.scenarios._trial import Trial
from msmjax.scenarios.regression import CoxMarkov, HomogeneousMarkov, TimeDependentCox

__all__ = [
    "BivariateWeibull",
    "CopulaIllnessDeath",
    "CovariateGapTimes",
    "CoxMarkov",
    "Custom",
    "Exponential",
    "FarlieGumbelMorgenstern",
    "Fixed",
    "FollowUp",
    "GapTimes",
    "HomogeneousMarkov",
    "LatentTimes",
    "Law",
    "Markov",
    "OnsetDependent",
    "Paths",
    "PrevalentCohort",
    "Scenario",
    "SemiMarkov",
    "TimeDependentCox",
    "Trial",
    "Uniform",
    "Weibull",
]
