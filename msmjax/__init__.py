"""Multi-state survival analysis in JAX."""

from importlib import import_module
from typing import Any

# Names load on first use, so that the command line starts without JAX or pandas.
_HOMES = {
    "DataError": "_errors",
    "DataWarning": "_errors",
    "FitWarning": "_errors",
    "MsmWarning": "_errors",
    "RangeWarning": "_errors",
    "UndefinedWarning": "_errors",
    "Histories": "_tables.histories",
    "read": "_tables.read",
    "transition_probabilities": "_analyses.transitions",
    "cumulative_hazards": "_analyses.derived.hazards",
    "state_occupation": "_analyses.derived.occupation",
    "cumulative_incidence": "_analyses.derived.incidence",
    "time_in_state": "_analyses.derived.restricted_mean",
    "excess_stay": "_analyses.derived.excess",
    "Result": "_results.result",
    "Estimates": "_results.estimates",
    "Sample": "_kernels.sample",
    "Estimator": "_estimators.base",
    "AalenJohansen": "_estimators.aalen_johansen",
    "LandmarkAalenJohansen": "_estimators.aalen_johansen",
    "KaplanMeierWeights": "_estimators.km_weights",
    "Lin": "_estimators.km_weights",
    "Landmark": "_estimators.landmark",
    "CrossSectional": "_estimators.cross_sectional",
    "CrossSectionalProductLimit": "_estimators.cross_sectional",
    "Presmoother": "_estimators.presmoothing",
    "FitStatus": "_estimators.presmoothing",
    "Logistic": "_estimators.logistic",
    "Probit": "_estimators.links",
    "Cloglog": "_estimators.links",
    "Cauchit": "_estimators.links",
    "NaturalSplines": "_estimators.splines",
    "NadarayaWatson": "_estimators.nadaraya_watson",
    "FixedPresmoother": "_estimators.fixed",
    "ShiftedPresmoother": "_estimators.shifted",
    "InformativeCensoring": "_estimators.informative_censoring",
    "gap_distribution": "_analyses.gaps",
    "GapEstimator": "_estimators.gaps",
    "GapConditionalKaplanMeier": "_estimators.gaps",
    "GapKaplanMeierWeights": "_estimators.gaps",
    "GapLin": "_estimators.gaps",
    "GapBeran": "_estimators.gaps",
    "simulate": "_analyses.study",
    "run_study": "_analyses.study",
    "check_presmoothing": "_analyses.checks",
    "check_markov": "_analyses.checks",
    "influence": "_analyses.checks",
    "pseudo_values": "_analyses.checks",
    "sensitivity": "_analyses.checks",
    "report": "_analyses.report.assemble",
    "cox": "_analyses.regression",
    "homogeneous_markov": "_analyses.regression",
}
_SUBPACKAGES = ("datasets", "reference", "scenarios")

__all__ = [*_HOMES, *_SUBPACKAGES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
