"""The loop, directions, step rules and the verdict. Knows no statistics."""
