"""A trained model as arrays, and its file."""
