"""The reduced model. Nothing here needs FEniCSx, PETSc, MPI or a C compiler."""
