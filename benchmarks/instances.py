"""Seeded problem instances and published data, shared by the benchmarks and the tests."""

import os
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxfw

DATA = Path(os.environ.get("CVXFW_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
SETTINGS = ("ls", "huber", "nosc")
SDPLIB_OPTIMA = {
    "theta1": 23.0,
    "theta2": 32.87917,
    "mcp100": 226.1574,
    "mcp250-1": 317.2643,
    "maxG11": 629.1648,
}
PAULI_KETS = {
    "X": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "Y": np.array([[1, 1j], [1, -1j]]) / 2**0.5,
    "Z": np.eye(2),
}


@dataclass(frozen=True)
class Sensing:
    """Minimise Σ loss(τ aᵢᵀ X aᵢ − bᵢ): half the square, or half CVXPY's Huber loss."""

    A: np.ndarray
    b: np.ndarray
    tau: float
    threshold: float

    def problem(self, by_atom: bool = True) -> cp.Problem:
        X = cp.Variable((self.A.shape[1],) * 2, PSD=True)
        if by_atom:
            forms = cvxfw.quad_forms(self.A, X)
        else:
            forms = cp.sum(cp.multiply(self.A @ X, self.A), axis=1)
        residual = self.tau * forms - self.b
        is_huber = np.isfinite(self.threshold)
        loss = cp.sum(cp.huber(residual, self.threshold)) if is_huber else cp.sum_squares(residual)
        return cp.Problem(cp.Minimize(loss / 2), [cp.trace(X) == 1])

    def loss(self, forms: np.ndarray) -> tuple[float, np.ndarray]:
        residual = self.tau * forms - self.b
        clipped = np.clip(residual, -self.threshold, self.threshold)
        return float(clipped @ (residual - clipped / 2)), self.tau * clipped

    def certificate(self, factor: np.ndarray) -> tuple[float, float, np.ndarray]:
        """The value, the gap and the gradient's eigenvalues, in plain NumPy."""
        forms = ((self.A @ factor) ** 2).sum(axis=1)
        value, slope = self.loss(forms)
        eigenvalues = np.linalg.eigvalsh(self.A.T @ (slope[:, None] * self.A))
        return value, float(slope @ forms - eigenvalues[0]), eigenvalues


#: Ways to spoil Gaussian rows, as raw data would.
UNEVEN = {
    "columns over three decades": lambda A, rng: A * np.logspace(-1.5, 1.5, A.shape[1]),
    "uncentred rows": lambda A, rng: A + 2,
    "log-normal row lengths": lambda A, rng: A * rng.lognormal(size=(len(A), 1)),
}


def sensing(
    setting: str, n: int, rank: int, seed: int = 0, oversampling: int = 15, uneven: str = ""
) -> Sensing:
    """The set-up of section 4 of Garber's paper."""
    rng, m = np.random.default_rng(seed), oversampling * n * rank
    planted = rng.standard_normal((n, rank))
    A = rng.standard_normal((m, n))
    A = UNEVEN[uneven](A, rng) if uneven else A
    clean = ((A @ (planted / np.linalg.norm(planted))) ** 2).sum(axis=1)
    typical = np.linalg.norm(clean) / m**0.5
    if setting == "ls":
        noise = rng.standard_normal(m)
        return Sensing(
            A, clean + np.linalg.norm(clean) / 2 * noise / np.linalg.norm(noise), 0.5, np.inf
        )
    if setting == "huber":
        noise = 4.2 * typical * rng.choice([-1, 0, 1], m, p=[0.075, 0.85, 0.075])
        return Sensing(A, clean + noise, 0.5, 0.7 * typical)
    return Sensing(A, clean, 1.0, np.inf)


def ions() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The 216 kets, the 20 tables of counts, and the authors' 20 matrices."""
    with np.load(DATA / "ions_3q" / "ions_3q.npz") as data:
        bases = [reduce(np.kron, [PAULI_KETS[axis] for axis in name]) for name in data["settings"]]
        return (
            np.vstack(bases),
            data["counts"].reshape(20, -1),
            data["rho_ml_authors"].reshape(20, 8, 8),
        )


def likelihood(kets: np.ndarray, frequencies: np.ndarray | cp.Parameter) -> cp.Problem:
    rho = cp.Variable((kets.shape[1],) * 2, hermitian=True)
    probabilities = cp.real(cp.sum(cp.multiply(kets.conj() @ rho, kets), axis=1))
    return cp.Problem(
        cp.Maximize(frequencies @ cp.log(probabilities)), [rho >> 0, cp.trace(rho) == 1]
    )


def sdplib_blocks(name: str) -> tuple[list[sp.csr_array], np.ndarray]:
    """For each block, the cost and then the constraints' matrices as flat rows; and c.

    A diagonal block comes as blocks of order one.
    """
    lines = (DATA / "sdplib" / f"{name}.dat-s").read_text().splitlines()
    text = " ".join(line for line in lines if not line.startswith(('"', "*")))
    numbers = np.array(text.translate(str.maketrans("{},", "   ")).split(), float)
    m, count = int(numbers[0]), int(numbers[1])
    table, blocks = numbers[2 + count + m :].reshape(-1, 5), []
    for block, order in enumerate(numbers[2 : 2 + count].astype(int).tolist(), 1):
        own, n = table[table[:, 1] == block], abs(order)
        k, i, j = own[:, 0].astype(int), own[:, 2].astype(int) - 1, own[:, 3].astype(int) - 1
        values = np.tile(own[:, 4] * np.where(i == j, 0.5, 1), 2)
        positions = (np.tile(k, 2), np.concatenate([i * n + j, j * n + i]))
        rows = sp.csr_array((values, positions), shape=(m + 1, n * n))
        blocks += [rows] if order > 0 else [rows[:, [each * (n + 1)]] for each in range(n)]
    return blocks, numbers[2 + count : 2 + count + m]


def sdplib(name: str) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
    """For a problem with one block: the cost C, and F and c of the constraints F vec(X) = c."""
    (rows,), c = sdplib_blocks(name)
    n = round(rows.shape[1] ** 0.5)
    return sp.csr_array(rows[[0]].reshape(n, n)), rows[1:], c


def standard_form(cost: sp.csr_array, F: sp.csr_array, c: np.ndarray) -> cp.Problem:
    X = cp.Variable(cost.shape, PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(cost @ X)), [F @ cp.vec(X, order="F") == c])


def random_laplacian(nodes: int, degree: int, seed: int = 0) -> sp.csr_array:
    ends = np.random.default_rng(seed).integers(nodes, size=(2, nodes * degree // 2))
    edges = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(nodes, nodes))
    adjacency = edges + edges.T
    return sp.csr_array(sp.diags_array(adjacency.sum(axis=1)) - adjacency)


def max_cut(laplacian: sp.csr_array) -> cp.Problem:
    X = cp.Variable(laplacian.shape, PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(laplacian @ X) / 4), [cp.diag(X) == 1])
