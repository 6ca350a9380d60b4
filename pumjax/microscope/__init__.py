"""Fourier ptychography: a first guess of the pupil from the bright field, passes through the LEDs, and tiles."""
