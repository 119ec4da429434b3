"""Reruns of published tables, calibration studies and benchmarks."""
