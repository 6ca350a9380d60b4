"""How light gets from the mask to the detector."""
