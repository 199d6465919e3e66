"""The public functions: input checks, precision and warnings."""
