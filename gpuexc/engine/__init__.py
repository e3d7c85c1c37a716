"""Chunk planning, workers, and the stack and result stores."""
