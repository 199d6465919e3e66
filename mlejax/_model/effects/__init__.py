"""Random effects, and the integral over them."""
