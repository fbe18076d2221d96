"""Robust PCA: split a table into a part of low rank and a few gross errors."""

import cvxpy as cp
import numpy as np

import cvxfw  # noqa: F401

rng, (height, width), rank = np.random.default_rng(0), (200, 150), 4
truth = rng.standard_normal((height, rank)) @ rng.standard_normal((rank, width))
is_corrupted = rng.random(truth.shape) < 0.05
table = truth + is_corrupted * rng.uniform(-20, 20, truth.shape)

L, S = cp.Variable(table.shape), cp.Variable(table.shape)
objective = cp.normNuc(L) + cp.norm1(S) / np.sqrt(height)
problem = cp.Problem(cp.Minimize(objective), [L + S == table])  # noqa: SIM300
problem.solve(method="spectral_afw")

print(problem.solver_stats.extra_stats)
found = np.abs(S.value) > 0.01
print(f"Errors found: {(found & is_corrupted).sum():,} of {is_corrupted.sum():,}")
print(f"Relative error of L: {np.linalg.norm(L.value - truth) / np.linalg.norm(truth):.1e}")
