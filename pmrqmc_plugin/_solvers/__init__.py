"""The public solvers. Each reads its arguments, and hands one quantity to the driver."""
