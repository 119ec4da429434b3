"""What differs between NumPy and JAX: the array namespace, programs, padding, random streams."""
