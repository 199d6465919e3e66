"""Points, statuses, errors and protocols, and arrays that NumPy and JAX share."""
