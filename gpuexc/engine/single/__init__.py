"""Results for one frame that are not rows of a table."""
