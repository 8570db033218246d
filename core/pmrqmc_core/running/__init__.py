"""Run lists of jobs to a goal, on threads or an executor, with checkpoints."""
