"""Result objects, their frames and their plots."""
