"""Results for people and other programs: tables, orbitals, cubes, plots and the report."""
