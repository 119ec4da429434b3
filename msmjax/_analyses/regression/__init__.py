"""Regression models for the transitions, and predictions from them."""

from msmjax._analyses.regression.cox_model import cox
from msmjax._analyses.regression.markov_model import homogeneous_markov

__all__ = ["cox", "homogeneous_markov"]
