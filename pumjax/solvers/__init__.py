"""One loop, and one file for each method."""
