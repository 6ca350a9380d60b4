"""Judging a fit, and the result that carries the judgement."""
