"""What training measured of a model, and the ranges that it covered."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Calibration:
    """An error is estimated as hypot(`factor` · the difference from the richer model, `floor`).

    The floor is the error that the richer model has itself, which no difference from it can show.
    """

    factor: float
    floor: float


@dataclass(frozen=True)
class OutputRecord:
    """In the output's unit. `tol` is None if no tolerance was set for it, and `error` is None after a breakdown."""

    tol: float | None
    error: float | None
    calibration: Calibration


@dataclass(frozen=True)
class Training:
    """The record of a model's training. After a breakdown, `validation_error` is None.

    Files before version 3 have no `outputs`, `u_range`, `step_range` or `typical_spread`.
    """

    tol: float | None
    met: bool | None
    validation_error: float | None
    estimate_floor: float
    iteration_tol: float
    samples: tuple[dict[str, float], ...]
    full_solves: int
    resumed: int
    seconds: dict[str, float]
    estimate_factor: float
    outputs: dict[str, OutputRecord]
    # The least and the largest u of the samples.
    u_range: tuple[float, ...] | None
    # The least and the largest Δt that the estimate was validated for, relative to the case's own. None means no limit.
    step_range: tuple[float | None, ...] | None
    # The median of the samples' root mean square about their mean.
    typical_spread: float
    # The number of solves with another Δt. `full_solves` and `resumed` do not count them.
    other_steps: int
    # Whether the samples' mesh velocity followed abrupt motions, as it does from version 4 on.
    follows_strokes: bool = True
    # The richer model checks one in so many of the model's steps.
    check_interval: int = 1
    # Each output's largest change on a refined mesh, if training has checked that.
    mesh_changes: dict[str, float] | None = None
    # So many ranks shared each sample.
    split: int = 1
