"""Figures. Each takes a results file or dataset, draws on `ax` if given, and saves to `path` if given."""
