"""Simulated data sets and simulation studies."""

from msmjax._analyses.study.single import simulate

__all__ = ["simulate"]
