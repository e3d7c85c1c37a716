"""What a coupling screen reads: structures and their trajectories, charges and site energies."""
