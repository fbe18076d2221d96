"""Reduces a model, runs the solver, and hands what it proposes to the certificate."""
