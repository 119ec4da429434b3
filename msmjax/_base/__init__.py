"""Errors, size caps, tolerances and the choices of options: each once."""
