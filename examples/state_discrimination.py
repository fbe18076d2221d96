"""The measurement that best tells several quantum states apart."""

import cvxpy as cp
import numpy as np

import cvxfw  # noqa: F401

# Equally likely kets, each turned into the next by one unitary. Their optimum has a closed form.
d, count = 24, 5
first = np.random.default_rng(0).standard_normal((d, 2)) @ [1, 1j] * 0.7 ** np.arange(d)
kets = np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(d)) / count) * first
kets /= np.linalg.norm(first)

effects = [cp.Variable((d, d), hermitian=True) for _ in kets]
success = sum(cp.real(ket.conj() @ M @ ket) for ket, M in zip(kets, effects, strict=True)) / count
problem = cp.Problem(cp.Maximize(success), [*(M >> 0 for M in effects), sum(effects) == np.eye(d)])
problem.solve(method="spectral_afw")

result = problem.solver_stats.extra_stats
print(result)
print(f"The first effect is Y Y^H, for a Y of shape {result.factors[effects[0]].shape}.")
square_root_measurement = (np.linalg.svd(kets, compute_uv=False).sum() / count) ** 2
print(f"Distance from the closed form: {abs(problem.value - square_root_measurement):.1e}")
