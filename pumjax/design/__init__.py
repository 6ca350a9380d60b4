"""Before an experiment: the least error that a bench allows, and masks that lower it."""
