"""Gap-time distributions."""
