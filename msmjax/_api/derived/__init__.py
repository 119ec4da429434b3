"""Quantities derived from the hazards and the transition probabilities."""
