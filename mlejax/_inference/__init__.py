"""Covariances, profiles, tests, bootstraps and bias."""
