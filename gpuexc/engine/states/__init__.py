"""The analysis of many frames: planning chunks, computing them, and ensemble averages."""
