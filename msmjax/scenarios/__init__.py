"""Data generators that know their true curves."""
