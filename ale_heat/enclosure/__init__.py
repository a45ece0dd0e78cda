"""Radiation between surfaces: view factors by ray tracing, and the radiosity equation."""
