"""The command line: flags to public functions, nothing else."""
