"""Run independent chains to a goal, on threads or an executor, with checkpoints."""
