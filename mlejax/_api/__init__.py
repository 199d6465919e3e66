"""The public calls. Each reads its inputs, runs, and wraps the result."""
