"""The basis of a linear time-invariant case, from shifted solves (rational Krylov) in place of transient samples."""
