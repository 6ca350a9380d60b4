"""Passes through the frames of a scan, in small batches."""
