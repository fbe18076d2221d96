"""The checks that the files of every format must pass."""

import pickle
import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from tests.helpers import reference, solve
from tests.release.stored import PROBLEMS, plain_fields

needs_the_same_cvxpy = pytest.mark.skipif(
    cp.__version__ == "1.9.3", reason="CVXPY's own objects were pickled by 1.9.4"
)


def load(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_whole(folder, result):
    fields, found = load(folder, "fields"), plain_fields(result)
    assert type(result) is cvxfw.Result
    np.testing.assert_equal({name: found[name] for name in fields}, fields)
    assert result.rank == fields["factor"].shape[1]
    assert f"{result.value:.10g}" in repr(result)
    assert f"{result.value:.10g}" in result._repr_html_()


def assert_result_opens(folder):
    assert_whole(folder, load(folder, "result"))
    assert_whole(folder, pickle.loads(pickle.dumps(load(folder, "result"))))


def assert_result_is_plotted(folder):
    from matplotlib.figure import Figure

    result = load(folder, "result")
    axes = result.plot(axes=Figure().subplots(2, 2), label="stored")
    (line,) = (line for line in axes[0, 0].lines if line.get_label() == "stored")
    assert list(line.get_ydata()) == [record.gap for record in result.history]


def assert_problem_opens(folder):
    problem, expected = (
        load(folder, "problem"),
        reference(PROBLEMS[folder.name](), cp.SCS, eps=1e-9),
    )
    assert_whole(folder, problem.solver_stats.extra_stats)
    assert problem.status == "optimal"
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-12)
    for stored, other in zip(problem.constraints, expected.constraints, strict=True):
        np.testing.assert_allclose(stored.dual_value, other.dual_value, atol=1e-2)
    assert solve(problem, warm_start=False).value == pytest.approx(expected.value, rel=1e-5)


def assert_counts_open(folder):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "state_tomography.py"))
    settings, counts = script["load"](str(folder / "counts.npz"), 1)
    assert settings == ["X", "Y", "Z"]
    with np.load(folder / "counts.npz") as stored:
        np.testing.assert_array_equal(counts, stored["counts"][1])
    assert script["fit"](settings, counts)[1].status == "optimal"
