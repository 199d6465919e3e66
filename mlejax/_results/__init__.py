"""A result as plain data, and what is made of it: covariances, profiles, tests, predictions."""
