"""The public projectors, for loops of your own."""
