"""Files written by release 0.1.0 (commit 9a15b05) open whole."""

from pathlib import Path

import numpy as np
import pytest

from tests.helpers import square, variable
from tests.release import opening

FOLDER = Path(__file__).with_name("format_1")


def test_a_result():
    opening.assert_result_opens(FOLDER)


@pytest.mark.extras
def test_a_result_can_be_plotted():
    opening.assert_result_is_plotted(FOLDER)


@opening.needs_the_same_cvxpy
def test_a_solved_problem_with_our_atoms():
    opening.assert_problem_opens(FOLDER)
    problem, result = opening.load(FOLDER, "problem"), opening.load(FOLDER, "result")
    np.testing.assert_allclose(variable(problem).value, square(result.factor), atol=1e-14)


@pytest.mark.extras
def test_a_counts_file():
    opening.assert_counts_open(FOLDER)
