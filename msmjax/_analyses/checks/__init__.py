"""Model checks, influence and sensitivity analysis."""

from msmjax._analyses.checks.markov import check_markov
from msmjax._analyses.checks.per_subject import influence
from msmjax._analyses.checks.presmoothing import check_presmoothing
from msmjax._analyses.checks.pseudo import pseudo_values
from msmjax._analyses.checks.what_if import sensitivity

__all__ = ["check_markov", "check_presmoothing", "influence", "pseudo_values", "sensitivity"]
