"""PhaseLift on coded diffraction patterns, against L-BFGS at rank one.

Each pattern is the squared modulus of the FFT of the image times a random mask. The peer starts
from a truncated spectral method, is told the rank, and stops at the value that we reached.
"""

import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.fft
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, eigsh
from threadpoolctl import threadpool_limits

import cvxfw
from benchmarks.measure import table


class CodedDiffraction:
    """`products` counts the calls of the operator and of its adjoint."""

    def __init__(self, image, masks, seed):
        rng, shape = np.random.default_rng(seed), (masks, *image.shape)
        phases = rng.choice([1, -1, 1j, -1j], shape)
        self._masks = phases * rng.choice([0.5**0.5, 3**0.5], shape, p=[0.8, 0.2])
        self._conjugates, self.image, self.products = self._masks.conj(), image, 0
        self.operator = LinearOperator(
            (self._masks.size, image.size), self._forward, self._adjoint, dtype=complex
        )
        self.intensities = np.abs(self.operator @ image.ravel()) ** 2

    def _forward(self, x):
        self.products += 1
        masked = self._masks * x.reshape(self.image.shape)
        return scipy.fft.fft2(masked, norm="ortho", overwrite_x=True).ravel()

    def _adjoint(self, y):
        self.products += 1
        fields = scipy.fft.ifft2(y.reshape(self._masks.shape), norm="ortho")
        return np.einsum("lij,lij->ij", self._conjugates, fields).ravel()

    def problem(self, has_trace=False):
        X = cp.Variable((self.image.size,) * 2, hermitian=True)
        misfit = cp.sum_squares(cvxfw.quad_forms(self.operator, X) - self.intensities)
        trace = [cp.real(cp.trace(X)) == np.sum(self.image**2)] * has_trace
        return cp.Problem(cp.Minimize(misfit), [X >> 0, *trace])


class _Reached(Exception):
    pass


def by_lbfgs(instance, target, pairs=5):
    """Whether the misfit fell to the `target`."""
    A, b, n = instance.operator, instance.intensities, instance.image.size
    weights = np.minimum(b, 2 * b.mean())
    weights -= weights.mean()
    spectral = LinearOperator((n, n), lambda x: A.rmatvec(weights * A.matvec(x)), dtype=complex)
    seed = np.random.default_rng(0).standard_normal(2 * n).view(complex)
    start = eigsh(spectral, 1, which="LA", v0=seed, ncv=12, tol=0.1)[1][:, 0]
    seen = np.abs(A.matvec(start)) ** 2
    start = start * np.sqrt(seen @ b / (seen @ seen))

    def misfit(parts):
        field = A.matvec(parts.view(complex))
        residual = field.real**2 + field.imag**2 - b
        if (value := residual @ residual) <= target:
            raise _Reached
        field *= residual
        return value, 4 * A.rmatvec(field).view(float)

    try:
        options = {"maxcor": pairs, "maxiter": 1000}
        minimize(misfit, start.view(float), jac=True, method="L-BFGS-B", tol=0, options=options)
    except _Reached:
        return True
    return False


def photograph(name, side):
    from PIL import Image
    from sklearn.datasets import load_sample_image

    square = Image.fromarray(load_sample_image(name)[:, 100:527])
    return np.asarray(square.convert("L").resize((side, side))) / 255


def _best_of(repeats, instance, run):
    """The shortest time, the products of one run, and its result."""
    times = []
    for _ in range(repeats):
        instance.products, began = 0, time.perf_counter()
        result = run()
        times.append(time.perf_counter() - began)
    return min(times), instance.products, result


def race(name, side, seed):
    instance = CodedDiffraction(photograph(name, side), 10, seed)

    def solve():
        problem = instance.problem()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A dense matrix of this size")
            problem.solve(method="spectral_afw")
        return problem.solver_stats.extra_stats

    repeats = 5 if side <= 128 else 2
    ours, products, result = _best_of(repeats, instance, solve)
    # A second thread of BLAS only slows the peer down.
    with threadpool_limits(1):
        peer, theirs, reached = _best_of(
            repeats, instance, lambda: by_lbfgs(instance, result.value)
        )
    error = np.abs(np.abs(result.factor[:, 0]) - instance.image.ravel()).max()
    status = f"{result.status}, rank {result.rank}"
    cells = [f"{side} × {side}", name, status, f"{error:.0e}", f"{ours:.2g} s", products]
    cells += [f"{peer:.2g} s", theirs, f"{peer / ours:.2f}"] if reached else ["short", "", ""]
    return cells


def diffraction():
    header = ["pixels", "image", "answer", "error", "ours", "products", "L-BFGS", "products"]
    images = list(enumerate(("china.jpg", "flower.jpg")))
    rows = [race(name, side, seed) for side in (128, 512) for seed, name in images]
    return table([*header, "ratio"], [list(map(str, row)) for row in rows])
