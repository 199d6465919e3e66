"""Models, constraints, supports, derivatives and expectations. Knows no iteration."""
