"""Files written by release 0.1.0 (commit 9a15b05) open whole."""

import pickle
import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from tests.helpers import reference, solve, square, variable
from tests.release.stored import problem_with_our_atoms

FOLDER = Path(__file__).with_name("format_1")


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def assert_whole(result):
    fields = load("fields")
    assert type(result) is cvxfw.Result
    assert [vars(record) for record in result.history] == fields.pop("history")
    for name, value in fields.items():
        np.testing.assert_array_equal(getattr(result, name), value)
    assert result.rank == fields["factor"].shape[1]
    assert f"{result.value:.10g}" in repr(result)
    assert f"{result.value:.10g}" in result._repr_html_()


def test_a_result():
    assert_whole(load("result"))
    assert_whole(pickle.loads(pickle.dumps(load("result"))))


@pytest.mark.extras
def test_a_result_can_be_plotted():
    from matplotlib.figure import Figure

    result = load("result")
    axes = result.plot(axes=Figure().subplots(2, 2), label="stored")
    (line,) = (line for line in axes[0, 0].lines if line.get_label() == "stored")
    assert list(line.get_ydata()) == [record.gap for record in result.history]


@pytest.mark.skipif(cp.__version__ == "1.9.3", reason="the problem was pickled by CVXPY 1.9.4")
def test_a_solved_problem_with_our_atoms():
    problem, expected = load("problem"), reference(problem_with_our_atoms(), cp.SCS, eps=1e-9)
    assert_whole(problem.solver_stats.extra_stats)
    assert problem.status == "optimal"
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-12)
    np.testing.assert_allclose(variable(problem).value, square(load("result").factor), atol=1e-14)
    for stored, other in zip(problem.constraints, expected.constraints, strict=True):
        np.testing.assert_allclose(stored.dual_value, other.dual_value, atol=1e-2)
    assert solve(problem, warm_start=False).value == pytest.approx(expected.value, rel=1e-5)


@pytest.mark.extras
def test_a_counts_file():
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "state_tomography.py"))
    settings, counts = script["load"](str(FOLDER / "counts.npz"), 1)
    assert settings == ["X", "Y", "Z"]
    with np.load(FOLDER / "counts.npz") as stored:
        np.testing.assert_array_equal(counts, stored["counts"][1])
    assert script["fit"](settings, counts)[1].status == "optimal"
