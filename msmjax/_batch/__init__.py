"""Runs a function over replicates."""
