"""Maximum likelihood from a plain JAX log-density."""
