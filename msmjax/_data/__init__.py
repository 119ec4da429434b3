"""Files and frames to validated histories, and back."""
