"""One file for each format: bytes in, arrays and header facts out. Nothing here knows of problems."""
