"""Finite elements on a moving mesh in NumPy, shared by the full and the reduced model."""
