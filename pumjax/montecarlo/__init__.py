"""Monte Carlo studies over mask draws."""
