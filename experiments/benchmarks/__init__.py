"""Speed and memory, beside the R packages where they are installed."""
