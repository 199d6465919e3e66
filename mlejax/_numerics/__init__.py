"""Small linear algebra, quadrature rules and special functions."""
