"""Model checks, influence and sensitivity analysis."""
