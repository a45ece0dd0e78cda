"""The reduced step, described once: for machine code, and for any other rendering of it."""
