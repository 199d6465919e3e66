"""Messages, summaries, frames, checks and the container of saved files."""
