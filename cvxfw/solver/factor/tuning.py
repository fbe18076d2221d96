"""The thresholds of Burer-Monteiro descent, which minimises f(Y Yᴴ) over the factor Y of X.

They decide which method runs and for how long. Costs are in multiply-adds at BLAS speed. G is the
gradient of f at X, λ is the multiplier of the trace, and the gap is the Frank-Wolfe gap. At a
*checkpoint*, L-BFGS renews its preconditioner, estimates the gap and checks the rank.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class DescentTuning:
    # The choice between L-BFGS and Newton's method (`burer_monteiro.py`, `cost.py`)

    #: The Python interpreter spends this much around each step. So Newton's method is always chosen
    #: if its step costs no more.
    step_overhead: float = 8e6
    #: Once L-BFGS has proved slow, Newton's method is chosen if its step costs no more than this.
    affordable_newton: float = 2e9
    #: Newton's method is ruled out if its Jacobian, or the dense rows that it is formed from, could
    #: hold more numbers than this.
    largest_jacobian: float = 2e7
    #: One difference of gradients through autograd costs this much. It stands in for a product with
    #: a Hessian that has no closed form.
    difference_cost: float = 5e6
    #: L-BFGS has proved slow if one descent takes this many steps.
    most_steps: int = 1500
    #: Where Newton's method is affordable, L-BFGS has proved slow once its steps beyond the first
    #: `lbfgs_patience` have cost as much as this many Newton steps.
    newton_steps: int = 15

    # When to stop (`lbfgs_descent.py`, `newton_descent.py`, `context.py`)

    #: Descent aims at this share of the needed gap. That leaves room for the eigenvalues of G
    #: outside the image of X, which its estimate of the gap only guesses.
    margin: float = 0.5
    #: If the bound on the gap then misses by less than this factor, descent takes the miss for the
    #: error of its estimate, and aims lower. A larger miss suggests a missing direction instead.
    near_miss: float = 100.0
    #: The guess for the lowest eigenvalue of G − λ I outside the image is this share of the mean.
    outside_share: float = 0.25
    #: Steps may be confined to the image of X once the part of the gap that they cannot remove is
    #: below this share of the aim.
    in_face_share: float = 0.8
    #: If the rank is too low, no step can close the gap. So Newton's method also accepts a point
    #: whose estimated gap at the present rank is below `margin` times this share of the true gap.
    open_gap_share: float = 0.06
    #: Newton's method takes at most this many steps in one descent.
    most_newton_steps: int = 50
    #: A step makes progress if the gap or the norm of the gradient falls below this share of its
    #: best value so far. It also does if f falls by more than its rounding error.
    progress: float = 0.7
    #: Newton's method gives up after this many steps in a row without progress.
    newton_patience: int = 3
    #: L-BFGS gives up after more than this many steps in a row without progress.
    lbfgs_patience: int = 40
    #: The steps between two checkpoints should cost this many times as much as one checkpoint.
    checkpoint_spacing: float = 8.0
    #: At most this many steps lie between two checkpoints. A model of the Hessian is normally kept
    #: for at least as many, or for as many as have passed since the rank grew, if those are more.
    longest_interval: int = 10

    # The rank (`rank_search.py`, `rank_steps.py`)

    #: After columns are added, this many steps are taken before the rank is checked again. A
    #: truncated factor gets rounds of this many steps, and its value is compared after each round.
    trial_steps: int = 5
    #: A truncation that fails costs about two such rounds. So it is tried only if the largest ratio
    #: of consecutive eigenvalues of X, times the estimated number of steps left, reaches this.
    truncation_threshold: float = 40.0
    #: The Krylov space that searches for missing directions takes at most this many products.
    krylov_depth: int = 12
    #: This many of its lowest Ritz vectors are kept, beyond those that become columns. They enter
    #: the preconditioner, and start the next Krylov space.
    kept_outside: int = 12
    #: The rest of the descent moves the eigenvalues of G by about the gap. If they are this many
    #: gaps above zero, they stay positive. Not checking again saves a tenth of an exact completion.
    clearance: float = 5.0
    #: An eigenvalue s of X is a candidate for removal if a Newton step in s alone would take away
    #: more than this share of it.
    surplus_share: float = 0.7
    #: A candidate must also be below this share of the largest eigenvalue.
    largest_drop: float = 0.2
    #: Newton's method uses this share instead, since its steps shrink such an eigenvalue fast.
    largest_newton_drop: float = 1e-4

    # One step (`armijo.py`, `manifold.py`, `preconditioned_lbfgs.py`)

    #: Armijo's rule accepts a step that gains this share of the decrease that the directional
    #: derivative predicts.
    sufficient_decrease: float = 1e-4
    #: The length of a rejected step is multiplied by a factor in this range.
    backtracking: tuple[float, float] = (0.05, 0.5)
    #: The line search gives up after this many lengths.
    most_trials: int = 30
    #: Single precision resolves a move of this share of ‖Y‖ to three digits. From the first shorter
    #: move on, passes over the data are in double precision.
    least_single_move: float = 3e-5
    #: L-BFGS keeps a number of pairs in this range. Within it, it keeps as many as it can read for
    #: a tenth of the cost of a pass over the data.
    pairs: tuple[int, int] = (6, 40)

    # The preconditioner

    #: From this rank on, it works in single precision, since its products then take longer than the
    #: conversion does.
    least_single_rank: int = 16
    #: In a curvature matrix that is scaled to a unit diagonal, a smaller eigenvalue than this is
    #: rounding error.
    least_curvature: float = 1e-10
    #: With several variables, the curvatures in a row of Y are damped by at least this share of the
    #: largest one in that row.
    block_floor: float = 0.05
    #: The second-order correction of `stiff_rows.py` takes this many fixed-point iterations. None
    #: of them needs a pass over the data.
    correction_rounds: int = 3
    #: With stiff rows, L-BFGS forgets its pairs if a step is shortened to less than this share.
    #: That shows that the pairs stem from points at which the stiff rows were not fitted.
    stale_pairs_step: float = 0.3
    #: The curvature of a spectral function is measured on at most this many eigenvectors of X.
    spectral_samples: int = 8
    #: It is measured again once the logarithm of an eigenvalue of X has changed by more than this.
    spectral_drift: float = 0.5


TUNING = DescentTuning()
