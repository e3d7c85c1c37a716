"""Frames from arrays and live objects."""
