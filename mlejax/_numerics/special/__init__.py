"""The functions that `mlejax.special` offers."""
