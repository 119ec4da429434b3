"""Estimators of the joint distribution of two successive gap times."""

from msmjax._estimators.gaps.base import GapEstimator, GapValues, Surface
from msmjax._estimators.gaps.beran import GapBeran
from msmjax._estimators.gaps.conditional_km import GapConditionalKaplanMeier
from msmjax._estimators.gaps.km_weights import GapKaplanMeierWeights
from msmjax._estimators.gaps.lin import GapLin
from msmjax._estimators.gaps.names import GAP_METHODS, GapMethod, as_gap_estimator, gap_name_of
from msmjax._estimators.gaps.times import GapTimes

__all__ = [
    "GAP_METHODS",
    "GapBeran",
    "GapConditionalKaplanMeier",
    "GapEstimator",
    "GapKaplanMeierWeights",
    "GapLin",
    "GapMethod",
    "GapTimes",
    "GapValues",
    "Surface",
    "as_gap_estimator",
    "gap_name_of",
]
