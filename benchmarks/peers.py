"""What an expert writes on leaving CVXPY. Each peer offers its iterates to a referee.

The referee stops it at the first one that meets the gap, so that no peer pays for a cautious
stopping rule.
"""

import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from benchmarks.measure import ACCURACY
from benchmarks.preconditioned import Preconditioner, iterates
from benchmarks.workloads import Workload
from cvxfw.arrays import gaussian, inner, pack, unpack
from cvxfw.model.simplex import onto_simplex


class Finished(Exception):
    pass


def meets_gap(value: float, gap: float) -> bool:
    return bool(gap <= ACCURACY * (1 + abs(value)))


class Referee:
    """Its checks are off the clock, except for the one certificate that succeeds."""

    def __init__(self, workload: Workload, optimum: float, time_cap: float) -> None:
        self._workload, self._optimum, self._time_cap = workload, optimum, time_cap
        self._began = time.perf_counter()
        self.seconds: float | None = None
        self.certificate_seconds = 0.0

    def offer(self, value: float, factor: np.ndarray) -> None:
        paused = time.perf_counter()
        if paused - self._began > self._time_cap:
            raise Finished
        if meets_gap(value, value - self._optimum) and self._passes_on_its_face(factor):
            before = time.perf_counter()
            if meets_gap(*self._workload.certificate(factor)):
                self.certificate_seconds = time.perf_counter() - before
                self.seconds = paused - self._began + self.certificate_seconds
                raise Finished
        self._began += time.perf_counter() - paused

    def _passes_on_its_face(self, factor: np.ndarray) -> bool:
        """A cheap necessary condition."""
        value, z, slope, product = self._workload.evaluate(factor)
        basis, triangle = np.linalg.qr(factor)
        inside = basis.conj().T @ product @ np.linalg.pinv(triangle)
        lowest = np.linalg.eigvalsh((inside + inside.conj().T) / 2)[0]
        return np.linalg.cond(triangle) > 1e5 or meets_gap(
            value, slope @ z - self._workload.trace * lowest
        )


def first_factor(workload: Workload, rank: int, is_spectral: bool) -> np.ndarray:
    """Random, or improved by three rounds of subspace iteration on the gradient there."""
    factor = gaussian(np.random.default_rng(2718), (workload.n, rank), workload.is_complex)
    if is_spectral:
        slope = workload.loss(workload.center())[1]
        mean = slope @ workload.center() / workload.trace
        for _ in range(3):
            factor = np.linalg.qr(mean * factor - workload.times(slope, factor))[0]
    return factor / np.linalg.norm(factor)


def lbfgs(workload: Workload, rank: int, referee: Referee, is_spectral: bool) -> None:
    """SciPy's L-BFGS on Y, with X = trace · Y Yᴴ / ‖Y‖²."""
    start = first_factor(workload, rank, is_spectral)

    def on_sphere(flat: np.ndarray) -> tuple[np.ndarray, float]:
        stretch = workload.trace**0.5 / np.linalg.norm(flat)
        return stretch * unpack(flat, start.shape, workload.is_complex), stretch

    def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        factor, stretch = on_sphere(flat)
        value, z, slope, product = workload.evaluate(factor)
        return value, pack(2 * stretch * (product - slope @ z / workload.trace * factor))

    def offer(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        referee.offer(intermediate_result.fun, on_sphere(intermediate_result.x)[0])

    limits = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    scipy.optimize.minimize(
        value_and_gradient, pack(start), jac=True, method="L-BFGS-B", callback=offer, options=limits
    )


def preconditioned_lbfgs(workload: Workload, rank: int, referee: Referee) -> None:
    """The same function, with the workload's preconditioner on the tangent space of the sphere."""

    def stretch_of(factor: np.ndarray) -> float:
        return workload.trace**0.5 / np.linalg.norm(factor)

    def evaluate(factor: np.ndarray) -> tuple[float, np.ndarray]:
        stretch = stretch_of(factor)
        value, z, slope, product = workload.evaluate(factor := stretch * factor)
        latest[:] = z, slope
        return value, 2 * stretch * (product - slope @ z / workload.trace * factor)

    def preconditioner(factor: np.ndarray) -> Preconditioner:
        solve = workload.preconditioner(stretch_of(factor) * factor, *latest)
        normal = solve(factor)
        return lambda g: (move := solve(g)) - inner(factor, move) / inner(factor, normal) * normal

    latest: list[np.ndarray] = []
    start = workload.trace**0.5 * first_factor(workload, rank, True)
    for factor, value, _ in iterates(evaluate, preconditioner, start):
        referee.offer(value, stretch_of(factor) * factor)


def trust_regions(workload: Workload, rank: int, referee: Referee) -> None:
    """Pymanopt's trust regions on the sphere of factors, with the exact Hessian."""
    import pymanopt

    start, root = first_factor(workload, rank, True), workload.trace**0.5
    sphere = pymanopt.manifolds.Sphere(len(pack(start)))
    seen: list[tuple[np.ndarray, tuple]] = []

    def at(flat: np.ndarray) -> tuple:
        """One evaluation serves the cost, the gradient and all Hessian products at a point."""
        for point, state in seen:
            if point is flat:
                return state
        factor = root * unpack(flat, start.shape, workload.is_complex)
        value, z, slope, product = workload.evaluate(factor)
        state = value, factor, product, workload.hessian(factor, z, slope)
        seen[:] = [(flat, state), *seen[:1]]
        return state

    offered: list[np.ndarray] = []

    @pymanopt.function.numpy(sphere)
    def gradient(flat: np.ndarray) -> np.ndarray:
        value, factor, product, _ = at(flat)
        if not (offered and offered[0] is flat):
            offered[:] = [flat]
            referee.offer(value, factor)
        return pack(2 * root * product)

    @pymanopt.function.numpy(sphere)
    def hessian(flat: np.ndarray, move: np.ndarray) -> np.ndarray:
        return pack(2 * root**2 * at(flat)[3](unpack(move, start.shape, workload.is_complex)))

    cost = pymanopt.function.numpy(sphere)(lambda flat: at(flat)[0])
    problem = pymanopt.Problem(sphere, cost, euclidean_gradient=gradient, euclidean_hessian=hessian)
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0, min_gradient_norm=0)
    optimizer.run(problem, initial_point=pack(start), maxinner=100)


def fista(workload: Workload, rank: int, referee: Referee) -> None:
    """Backtracking, gradient restarts, and a full eigendecomposition for each projection.

    Measurements are extrapolated along with X, so that each step needs one product with a factor.
    """
    trace = workload.trace
    X, z = trace / workload.n * np.eye(workload.n), workload.center()
    ahead, z_ahead, momentum, curvature = X, z, 1.0, None
    while True:
        slope = workload.loss(z_ahead)[1]
        gradient = workload.gradient(slope)
        gradient = gradient.toarray() if sp.issparse(gradient) else gradient
        curvature = np.linalg.norm(gradient) / trace / 10 if curvature is None else 0.8 * curvature
        while True:
            values, vectors = np.linalg.eigh(ahead - gradient / curvature)
            weights = trace * onto_simplex(values / trace)
            factor = vectors[:, weights > 0] * np.sqrt(weights[weights > 0])
            following, z_next = factor @ factor.conj().T, workload.pair(factor, factor)
            move, (next_value, next_slope) = following - ahead, workload.loss(z_next)
            # This form of the test keeps its digits near the optimum.
            if (next_slope - slope) @ (z_next - z_ahead) <= curvature * inner(move, move):
                break
            curvature *= 2
        referee.offer(next_value, factor)
        must_restart = inner(move, following - X) < 0
        next_momentum = 1.0 if must_restart else (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        push = 0.0 if must_restart else (momentum - 1) / next_momentum
        ahead, z_ahead = following + push * (following - X), z_next + push * (z_next - z)
        X, z, momentum = following, z_next, next_momentum
        if not workload.is_inside(z_ahead):
            ahead, z_ahead, momentum = X, z, 1.0


Peer = Callable[[Workload, int, Referee], None]

SCIPY = "SciPy's L-BFGS"
#: Each peer in its variants. The fastest one counts.
PEERS: dict[str, list[Peer]] = {
    SCIPY: [
        lambda *given: lbfgs(*given, is_spectral=True),
        lambda *given: lbfgs(*given, is_spectral=False),
    ],
    "preconditioned L-BFGS": [preconditioned_lbfgs],
    "trust regions": [trust_regions],
    "FISTA": [fista],
}
