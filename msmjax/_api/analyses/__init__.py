"""Analyses without their data, and how a study batches each of them."""
