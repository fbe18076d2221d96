"""The preconditioned L-BFGS that the hand-written rivals share. It uses nothing of the solver's."""

from collections.abc import Callable, Iterator

import numpy as np

Preconditioner = Callable[[np.ndarray], np.ndarray]
#: The pairs that are kept, and the steps for which one preconditioner serves.
MEMORY, RENEWAL = 8, 10


def dot(left: np.ndarray, right: np.ndarray) -> float:
    return np.vdot(left, right).real


def iterates(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
    preconditioner: Callable[[np.ndarray], Preconditioner],
    factor: np.ndarray,
) -> Iterator[tuple[np.ndarray, float, np.ndarray]]:
    """The start and then each step: the factor, its value and its gradient. It ends if stuck."""
    value, gradient = evaluate(factor)
    history: list[tuple[np.ndarray, np.ndarray, float]] = []
    for step in range(10**9):
        yield factor, value, gradient
        if step % RENEWAL == 0:
            solve = preconditioner(factor)
        move = -_inverse_hessian(gradient, history, solve)
        for _ in range(40):
            tried, its_gradient = evaluate(factor + move)
            if tried - value <= 1e-4 * dot(gradient, move) + 1e-14 * abs(value):
                break
            move /= 3
        else:
            return
        change = its_gradient - gradient
        if (curvature := dot(move, change)) > 0:
            history = [*history[1 - MEMORY :], (move, change, curvature)]
        factor, value, gradient = factor + move, tried, its_gradient


def _inverse_hessian(vector: np.ndarray, history: list, solve: Preconditioner) -> np.ndarray:
    if not history:
        return solve(vector)
    vector, weights = vector.copy(), np.empty(len(history))
    for k in reversed(range(len(history))):
        move, change, curvature = history[k]
        weights[k] = dot(move, vector) / curvature
        vector -= weights[k] * change
    vector = solve(vector)
    vector *= history[-1][2] / dot(history[-1][1], solve(history[-1][1]))
    for weight, (move, change, curvature) in zip(weights, history, strict=True):
        vector += (weight - dot(change, vector) / curvature) * move
    return vector


def jacobi(factor: np.ndarray, diagonal: Callable[[np.ndarray], np.ndarray]) -> Preconditioner:
    """Divides by the `diagonal` of the factor, in the basis in which its columns are orthogonal."""
    axes = np.linalg.eigh(factor.conj().T @ factor)[1]
    inverse = 1 / diagonal(factor @ axes)
    return lambda gradient: (gradient @ axes * inverse) @ axes.conj().T
