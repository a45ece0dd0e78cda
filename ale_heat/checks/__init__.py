"""Checks of a model: validation, the proven bound, the Galerkin model, convergence studies."""

import ale_heat.full  # noqa: F401  (says what to install if FEniCSx is missing)
