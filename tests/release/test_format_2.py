"""Files written by release 0.2 (commit 1821214) open whole.

A result now holds records of refinement, and a factor for each of CVXPY's matrix variables.
"""

from pathlib import Path

import numpy as np
import pytest

from tests.helpers import square
from tests.release import opening

FOLDER = Path(__file__).with_name("format_2")


@opening.needs_the_same_cvxpy
def test_a_result_with_records_of_refinement():
    opening.assert_result_opens(FOLDER)
    result = opening.load(FOLDER, "result")
    assert len(result.refinement) > 1
    with pytest.raises(ValueError, match="no one matrix"):
        _ = result.matrix


@pytest.mark.extras
@opening.needs_the_same_cvxpy
def test_a_result_can_be_plotted():
    opening.assert_result_is_plotted(FOLDER)


@opening.needs_the_same_cvxpy
def test_a_solved_problem_with_several_variables():
    opening.assert_problem_opens(FOLDER)
    problem = opening.load(FOLDER, "problem")
    factors = problem.solver_stats.extra_stats.factors
    for name in ("rho", "W"):
        matrix = problem.var_dict[name]
        np.testing.assert_allclose(matrix.value, square(factors[matrix]), atol=1e-14)


@pytest.mark.extras
def test_a_counts_file():
    opening.assert_counts_open(FOLDER)
