"""The atoms that we refuse, each with a way out."""

import cvxpy as cp

from cvxfw.compiler.naming import describe
from cvxfw.errors import NotSmoothError, UnsupportedProblemError

_SOFT_MAXIMUM = "Use log_sum_exp as a smooth maximum"
_NO_STAND_IN = "Replace it by a smooth atom"

#: By class name, since some of these classes have no stable home in CVXPY.
NOT_SMOOTH = {
    "abs": "Use huber or square",
    "norm1": "Use huber or sum_squares",
    "maximum": "Use square(pos(x)) or logistic(x)",
    "minimum": "Use square(neg(x)) or logistic(-x)",
    **dict.fromkeys(("max", "min", "cummax", "norm_inf", "sum_largest", "dotsort"), _SOFT_MAXIMUM),
    **dict.fromkeys(("Pnorm", "PnormApprox"), "Square it, or use the 2-norm"),
    "normNuc": "Apply normNuc to the variable itself, which is supported",
    "sigma_max": 'For a matrix, norm(M) is the spectral norm; use norm(M, "fro")',
    **dict.fromkeys(
        ("lambda_max", "lambda_sum_largest"),
        "Use log_det or von_neumann_entr to shape the spectrum",
    ),
    **dict.fromkeys(
        "ceil floor sign length dist_ratio condition_number gen_lambda_max pf_eigenvalue "  # noqa: SIM905
        "Not And Or Xor SuppFuncAtom".split(),
        _NO_STAND_IN,
    ),
}

UNSUPPORTED = {
    **dict.fromkeys(
        ("sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "normcdf"), "it is not a DCP atom"
    ),
    **dict.fromkeys(
        ("Prod", "cumprod", "one_minus_pos", "gmatmul", "eye_minus_inv"),
        "it is meant for geometric programs",
    ),
    **dict.fromkeys(("perspective", "indicator", "PartialProblem"), "it hides a further problem"),
    "SymbolicQuadForm": "it is internal to CVXPY",
}


def refusal(node: cp.Expression) -> UnsupportedProblemError:
    name = type(node).__name__
    if name in NOT_SMOOTH:
        return NotSmoothError(
            f"spectral_afw needs a smooth objective, but {describe(node)} is not smooth. "
            f"{NOT_SMOOTH[name]}, or call solve() without method=."
        )
    reason = UNSUPPORTED.get(name, "it has no rule for this atom")
    return UnsupportedProblemError(
        f"spectral_afw cannot take {describe(node)} ({name}): {reason}. "
        "Write the term with other atoms, or call solve() without method=."
    )
