"""Terms, their derivatives and their expectations. Knows no iteration."""
