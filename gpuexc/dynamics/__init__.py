"""Following states along trajectories, and statistics over ensembles."""
