"""Validated, immutable data: frames, basis sets, fragments, units and errors. No I/O."""
