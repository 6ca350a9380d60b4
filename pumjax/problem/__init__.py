"""What the user knows, and the task that solvers get from it."""
