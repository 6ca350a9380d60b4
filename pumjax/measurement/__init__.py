"""From the files of a measurement to a problem, and from a result to its file."""
