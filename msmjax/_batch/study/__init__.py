"""Runs a simulation study: its device programs, chunks, executors and checkpoints."""
