"""How well the tolerance, the estimate and the bound hold on unseen parameters."""

import numpy as np

import ale_heat
from benchmarks.tables import markdown, publish

SAMPLES, CERTIFIED = 32, 8
CASES = {"rod": {}, "moving-hole": {}, "channel": {"cells": (48, 24), "steps": 50}, "piston": {"cells": 8, "steps": 30}}


def row(name: str, tol: float) -> list[object]:
    model = ale_heat.train(ale_heat.load_case(name, **CASES[name]), tol=tol)
    result = ale_heat.validate(model, SAMPLES)
    errors, estimates = np.transpose([(each.error, each.error_estimate) for each in result.samples])
    try:
        bounds = [ale_heat.certify(model, each.parameters).error_bound for each in result.samples[:CERTIFIED]]
        excess = np.array([bound or np.inf for bound in bounds]) / errors[:CERTIFIED]
        proven = f"{excess.min():.1f} / {np.median(excess):.1f}"
    except ale_heat.InputError:
        proven = "not covered"
    return [
        f"`{name}`",
        f"{tol:.0e}",
        f"{model.modes} / {model.samples}",
        f"{(errors <= tol).sum()} of {SAMPLES}",
        f"{errors.max() / tol:.2f}",
        f"{(estimates / errors).min():.2f} to {(estimates / errors).max():.2f}",
        f"{result.seconds['with_estimate'] / result.seconds['reduced']:.1f}",
        proven,
    ]


def main() -> None:
    header = (
        "Case",
        "tol",
        "Modes / samples",
        "Within tol",
        "Worst / tol",
        "Estimate / error",
        "Time with estimate / without",
        "Bound / error: least / median",
    )
    publish(
        "error-control.md",
        "accuracy",
        markdown(header, [row(name, tol) for name in CASES for tol in (1e-2, 1e-3, 1e-4)]),
    )


if __name__ == "__main__":
    main()
