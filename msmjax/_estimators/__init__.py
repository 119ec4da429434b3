"""The estimators and presmoothers, as pure functions of a sample and its weights."""
