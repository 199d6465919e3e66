"""All that reads or rewrites a jaxpr, and so all that a new JAX may break."""
