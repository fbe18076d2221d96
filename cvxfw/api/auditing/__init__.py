"""The parts of the audit. They read CVXPY's own expressions, and nothing that was compiled."""
