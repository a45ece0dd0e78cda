"""Case files and their expressions."""
