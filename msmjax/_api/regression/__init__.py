"""Regression models for the transitions, and predictions from them."""
