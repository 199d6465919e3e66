"""Containers, labels, formulas and starts: from the user's values to a `Problem`."""
