"""Errors, limits, files and progress: what every other package needs."""
