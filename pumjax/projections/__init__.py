"""Nearest points: on the data, on the sets of the paper, and on the allowed exit waves."""
