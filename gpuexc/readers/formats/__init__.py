"""Orbital files that several programs write."""
