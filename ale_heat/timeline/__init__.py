"""Whatever depends on time alone, worked out once for the full and the reduced model."""
