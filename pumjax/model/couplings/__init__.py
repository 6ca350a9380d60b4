"""How mask and object combine into the exit waves of each frame."""
