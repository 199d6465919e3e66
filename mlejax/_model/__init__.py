"""Models, constraints, supports, and the maps between the forms of the parameters."""
