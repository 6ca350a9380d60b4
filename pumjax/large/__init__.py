"""Scans and series too large to fit at once. They go by tiles or in batches."""
