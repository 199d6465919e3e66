"""Summaries, frames, plots and saved files."""
