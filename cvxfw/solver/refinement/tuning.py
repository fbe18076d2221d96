"""The thresholds of refinement. Costs are in multiply-adds at BLAS speed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RefinementTuning:
    # Which method
    #: What the interpreter spends around one step. A direct Newton step this cheap is always taken.
    step_overhead: float = 8e6
    #: A direct Newton step is taken up to this cost once L-BFGS has proved slow.
    affordable_newton: float = 2e9
    #: The most numbers in the Jacobian, and the most unknowns, of a direct step.
    largest_jacobian: float = 2e7
    most_unknowns: int = 2500
    #: What one difference of gradients through autograd costs.
    difference_cost: float = 5e6
    #: Up to this order a stiff problem takes Newton steps by conjugate gradients.
    largest_stiff: int = 150
    #: Up to this order Newton steps form the gradient, whose absolute value mends the Hessian.
    largest_absolute: int = 600
    #: L-BFGS has proved slow after this many steps: at large order, at small order, or at the
    #: cost of `newton_steps` direct steps beyond a warm-up.
    most_steps: int = 1500
    most_small_steps: int = 300
    newton_steps: int = 15
    warm_up: int = 25

    # When to stop
    #: The face is solved to this share of the needed gap, which leaves room for what lies outside.
    #: Each time that proves too little, the share is cut, down to the least.
    margin: float = 0.5
    margin_cut: float = 3.0
    least_margin: float = 0.02
    #: Before any eigenvalue outside the face is known, it is taken as this share of their mean.
    eigengap_guess: float = 0.25
    #: Newton steps stop at this share of a gap that the face cannot close.
    open_gap_share: float = 0.06
    most_newton_steps: int = 50
    #: Progress is a gap or a gradient below this share of the best, or a fall of f beyond rounding.
    progress: float = 0.7
    newton_patience: int = 3
    lbfgs_patience: int = 40
    #: A direction is missing if it falls by this share of the face's own gradient. An unconverged
    #: face can feign that, so the share grows whenever a stop brought no rank.
    caution: float = 0.5
    caution_growth: float = 3.0
    #: The first look outside comes after this many steps beyond its own cost; later ones thin out.
    first_peek: int = 5
    peek_spacing: float = 1.5
    #: The face is looked at every so many steps at least, and for a third of the time at most.
    longest_interval: int = 10

    # Uneven data
    #: They are uneven if the curvatures' mean square is this many times their squared mean.
    uneven: float = 1.6
    #: That is tested after so many steps, with so many random columns.
    first_metric: int = 3
    spread_probes: int = 4
    #: The metric is renewed after so many steps, plus a share of those since the rank last grew.
    metric_life: int = 10
    metric_spacing: float = 0.7
    #: Under a diagonal metric, missing directions come from a Krylov space of this depth.
    growth_depth: int = 5
    #: Each entry of a probed diagonal is the sum of about this many squares.
    diagonal_samples: int = 24
    #: Below this, an eigenvalue of a curvature matrix with unit diagonal is rounding.
    least_curvature: float = 1e-10
    #: A row is long if it is this many times as stiff as all usual rows together.
    long_row: float = 10.0
    #: The cube of the number of rows that are then kept exactly, over the cost of a pass.
    long_row_work: float = 0.5
    #: So many rounds correct a step for the stiff rows' curvature. None needs a pass.
    bends: int = 3
    #: A step that is cut to less than this share shows that the pairs are from outside the valley.
    valley_step: float = 0.3

    # Several variables
    #: No direction of a block counts as softer than this share of its stiffest.
    block_floor: float = 0.05
    #: The slack takes up changes of the trace while it holds this share of it.
    least_spare: float = 0.05

    # Drop steps
    #: A direction is surplus if its rate outweighs this share of its curvature times its weight.
    surplus: float = 0.7
    #: The largest weight to drop, over the greatest: in general, and where Newton steps shrink it
    #: fast anyway.
    largest_drop: float = 0.2
    largest_newton_drop: float = 1e-4
    #: A weight below this share of the trace is rounding error.
    vanished: float = 1e-17

    # Steps
    #: Armijo's share of the promised fall, and the range by which a failed step is cut.
    sufficient_fall: float = 1e-4
    cuts: tuple[float, float] = (0.05, 0.5)
    outside_cut: float = 0.3
    most_trials: int = 30
    #: A fall this close to linear means a step far too short, unless it turns the factor this much.
    linear_fall: float = 0.9
    longest_turn: float = 0.3
    #: Below this relative change of f, rates are consulted, which takes a product.
    unresolved: float = 1e-10
    #: Conjugate gradients cut the residual by this share, in at most so many steps.
    cg_accuracy: float = 0.05
    most_cg_steps: int = 400
    #: Measuring their preconditioner takes about this many products.
    profile_products: int = 8
    #: It is measured again once the logarithm of an eigenvalue of X has moved this far.
    profile_life: float = 0.5
    #: The pairs that L-BFGS keeps: more where a product costs ten times as much as they do.
    pairs: tuple[int, int] = (12, 40)


TUNING = RefinementTuning()
