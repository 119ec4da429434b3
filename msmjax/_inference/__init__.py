"""Resampling, influence values, confidence intervals and contrasts, for any statistic."""
