"""Foundations that know nothing of optics: arrays, programs, control flow and checks."""
