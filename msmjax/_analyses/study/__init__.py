"""Simulated data sets and simulation studies."""

from msmjax._analyses.study.run import run_study
from msmjax._analyses.study.single import simulate

__all__ = ["run_study", "simulate"]
