"""Fitting the instrument together with object and masks."""
