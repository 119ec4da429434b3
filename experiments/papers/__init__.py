"""The simulation tables of the papers, rerun."""
