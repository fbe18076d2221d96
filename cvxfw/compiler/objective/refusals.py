"""The atoms that we refuse, each with a way out."""

import cvxpy as cp

from cvxfw.compiler.naming import describe

#: By class name, since some of these classes have no stable home in CVXPY.
UNSUPPORTED = {
    **dict.fromkeys(
        ("sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "normcdf"), "it is not a DCP atom"
    ),
    **dict.fromkeys(
        ("Prod", "cumprod", "one_minus_pos", "gmatmul", "eye_minus_inv"),
        "it is meant for geometric programs",
    ),
    **dict.fromkeys(
        ("perspective", "SuppFuncAtom", "PartialProblem"), "it hides a further problem"
    ),
    **dict.fromkeys(("Not", "And", "Or", "Xor"), "it takes integers"),
    **dict.fromkeys(
        "ceil floor sign length dist_ratio condition_number gen_lambda_max pf_eigenvalue".split(),  # noqa: SIM905
        "it is not convex",
    ),
    "SymbolicQuadForm": "it is internal to CVXPY",
}


def obstacle(node: cp.Expression) -> str:
    reason = UNSUPPORTED.get(type(node).__name__, "there is no rule for this atom")
    return f"It cannot take {describe(node)}: {reason}. Write the term with other atoms."
