"""The CPU's shortcuts for common bootstraps. Each gives what the general one does."""
