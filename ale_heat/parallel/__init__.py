"""Running under an MPI launcher. Without one, nothing here imports MPI."""
