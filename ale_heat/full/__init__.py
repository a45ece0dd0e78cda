"""The full model: the only code that imports DOLFINx."""

from ale_heat.base.errors import InputError
from ale_heat.base.stopping import starting_petsc

try:
    with starting_petsc():
        from mpi4py import MPI  # noqa: F401  (loads libmpi, which the others need)

        import dolfinx  # noqa: F401
        from petsc4py import PETSc  # noqa: F401
except (ImportError, RuntimeError) as error:
    raise InputError(
        f"This needs FEniCSx, which cannot be imported ({str(error).splitlines()[0]}). Install ale-heat with "
        "its `fenicsx` extra (Linux x86-64, Python 3.12 or newer). Only predicting works without it."
    ) from None
