"""Train a model, and find the heater position that warms the rod's middle most.

Run it as it is, or share the training: mpirun -n 2 python design_sweep.py
"""

from mpi4py import MPI

import numpy as np

import ale_heat

model = ale_heat.train("rod", tol=1e-3)

if MPI.COMM_WORLD.rank == 0:
    model.save("rod.rom")
    solutions = model.sweep({"heater": position} for position in np.linspace(0.3, 0.6, 301))
    best = max(solutions, key=lambda solution: solution.outputs["middle"][-1])
    print(f"Best heater position: {best.parameters['heater']:.3f}")
    print(f"It gives u = {best.outputs['middle'][-1]:.4f}, with an estimated error of {best.error_estimate:.1e}")
