"""The forward model and its parts: coupling, optics, detector, noise and the defects of an instrument."""
