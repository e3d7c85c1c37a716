"""Runs over aggregates: couplings, dimer scans and excitons."""
