"""The pictures that `mlejax.plot` offers."""
