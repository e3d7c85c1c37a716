"""From what a caller passes to frames placed in their trajectories."""
