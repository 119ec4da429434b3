"""Regression models: their rows, their likelihoods and their predictions."""
