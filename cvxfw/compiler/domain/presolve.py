"""Finds the rows of the constraints that are only the rounding left by a cancellation."""

import numpy as np

from cvxfw.arrays import Array, gaussian, private_rng, quotient
from cvxfw.compiler.affine.forms import CANCELLED, Form
from cvxfw.operators.base import Operator

#: A row that is not zero cannot be tiny on this many random matrices.
_PROBES = 3


def void_rows(
    form: Form, operator: Operator, is_complex: bool, lengths: Array, partner: Array
) -> tuple[Array, Array]:
    """For each row, whether its coefficients have cancelled, and the size of their terms.

    The real and the imaginary row of a complex entry are each other's `partner`, and share their
    terms: the imaginary part of tr(A X) is what is left when those of a Hermitian A cancel.
    """
    rng, responses, squares = private_rng(), np.zeros(form.size), np.zeros(form.size)
    for _ in range(_PROBES):
        left, right = gaussian(rng, (2, operator.n, 1), is_complex)
        probed = operator.pair(operator.prepare(left), operator.prepare(right))
        responses = np.maximum(responses, np.abs(probed))
    for selection in (each for own in form.entries.values() for each in own):
        squares += np.bincount(selection.rows, np.abs(selection.coefs) ** 2, form.size)
    terms = np.maximum(np.sqrt(squares), np.maximum(lengths, lengths[partner]))
    return responses <= CANCELLED * terms, terms


def void_constants(offset: Array, lengths: Array, terms: Array, partner: Array) -> Array:
    """For each row, whether its constant has cancelled too. Void rows have the length zero."""
    # The constant was probably computed from the same terms, for an X of the size that others ask.
    asked = np.abs(quotient(offset, lengths)).max(initial=0.0)
    return np.asarray(np.abs(offset) <= 10 * CANCELLED * (asked * terms + np.abs(offset[partner])))
