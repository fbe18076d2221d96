"""From the problem as written to atoms and cones that the standard form has."""
