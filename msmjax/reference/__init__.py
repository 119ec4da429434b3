"""Plain NumPy versions of the estimators."""
