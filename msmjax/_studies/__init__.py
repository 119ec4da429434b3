"""Statistics over simulated samples: programs, chunks, executors and checkpoints."""
