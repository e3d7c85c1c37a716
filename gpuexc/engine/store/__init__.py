"""Stacks, results and part files, written so that nothing is ever left half done."""
