"""From the atoms of the objective to smooth terms and norms."""
