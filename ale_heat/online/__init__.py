"""The reduced model and its file. Nothing here needs FEniCSx, PETSc or MPI."""
