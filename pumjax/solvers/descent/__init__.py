"""Methods that follow the gradient of the misfit."""
