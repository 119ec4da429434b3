"""Gap-time distributions."""

from msmjax._analyses.gaps.distribution import gap_distribution

__all__ = ["gap_distribution"]
