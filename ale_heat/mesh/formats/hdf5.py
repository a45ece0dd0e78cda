"""HDF5 files, which XDMF and MED keep their arrays in."""

import importlib
import os
import sys
from pathlib import Path
from typing import Any


def import_h5py() -> Any:
    """Importing `dolfinx.fem.petsc` makes its own HDF5 library global, and h5py would bind to that and fail."""
    flags = sys.getdlopenflags() if "dolfinx" in sys.modules and hasattr(os, "RTLD_DEEPBIND") else None
    try:
        if flags is not None:
            sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
        return importlib.import_module("h5py")
    finally:
        if flags is not None:
            sys.setdlopenflags(flags)


def open_hdf5(path: Path) -> Any:
    return import_h5py().File(path, "r", locking=False)
