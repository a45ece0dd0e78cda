"""Simplex meshes with named groups, as plain arrays."""
