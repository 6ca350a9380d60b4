"""What is known of the object and the mask before the measurement."""
