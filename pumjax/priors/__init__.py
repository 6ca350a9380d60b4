"""What is known of object and mask before the measurement."""
