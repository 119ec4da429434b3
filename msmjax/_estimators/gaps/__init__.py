"""Estimators of the joint distribution of two successive gap times."""
