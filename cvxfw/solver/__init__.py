"""Proposes minimisers over the unit spectrahedron. It knows no status and no CVXPY."""
