"""Checking a caller's arguments, and making the fields of a problem from them."""
