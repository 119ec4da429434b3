"""Sorted samples, running sums and products, and Newton's method."""
