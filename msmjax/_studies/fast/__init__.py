"""The CPU's shortcut for the commonest studies. It gives what the general way does."""
