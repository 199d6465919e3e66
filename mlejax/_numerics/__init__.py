"""Quadrature rules, special functions and work in blocks."""
