"""Training: where the full model and `rom` meet."""

import ale_heat.full  # noqa: F401  (says what to install if FEniCSx is missing)
