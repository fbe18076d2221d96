"""What a variable's attributes say about the pattern of its entries."""

import cvxpy as cp


def is_self_adjoint(variable: cp.Variable) -> bool:
    names = ("hermitian", "PSD", "NSD") + ("symmetric",) * (not variable.is_complex())
    return any(variable.attributes[name] for name in names)


def is_complex_symmetric(variable: cp.Variable) -> bool:
    """Such a matrix equals its transpose, and not its adjoint."""
    return bool(variable.attributes["symmetric"] and variable.is_complex())


def has_all_entries(variable: cp.Variable) -> bool:
    """Whether it may be any matrix of its field, or any self-adjoint one."""
    is_sparse = variable.attributes["diag"] or variable.sparse_idx is not None
    return not (is_sparse or variable.attributes["imag"] or is_complex_symmetric(variable))
