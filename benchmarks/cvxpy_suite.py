"""Runs the tests that ship with CVXPY, and solves their semidefinite problems again.

python -m benchmarks.cvxpy_suite [PYTEST ARGUMENT ...]
"""

import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxfw

#: The share of the problems that must agree: 100 of 115.
LEAST_AGREEING = 100 / 115
TIME_LIMIT, RELATIVE = 20.0, 1e-4
_SPECTRAL = (
    "lambda_max lambda_sum_largest sigma_max normNuc log_det tr_inv MatrixFrac von_neumann_entr "
    "quantum_rel_entr"
)
_MENTIONS = re.compile("|".join([*_SPECTRAL.split(), "PSD|NSD|>>|<<|sdp|SDP|nuc|matrix_frac"]))
_MODES = ("gp", "qcp", "nlp", "requires_grad", "method")


def is_semidefinite(problem: cp.Problem) -> bool:
    return (
        any(isinstance(constraint, cp.constraints.PSD) for constraint in problem.constraints)
        or any(v.attributes["PSD"] or v.attributes["NSD"] for v in problem.variables())
        or any(atom.__name__ in _SPECTRAL.split() for atom in problem.atoms())
    )


def graded(problem: cp.Problem, solve: object) -> tuple[str, str]:
    """Against Clarabel, or the test's own answer where that fails."""
    ours, theirs = (cp.Problem(problem.objective, problem.constraints) for _ in range(2))
    try:
        solve(theirs, solver=cp.CLARABEL)
    except cp.SolverError:
        theirs = problem
    try:
        solve(ours, method="spectral_afw", warm_start=False, time_limit=TIME_LIMIT)
    except cvxfw.UnsupportedProblemError as refusal:
        return "refused", " ".join(str(refusal).split())[:150]
    except Exception as error:
        return "crash", repr(error)[:150]
    values = [theirs.value, theirs.solution.opt_val]
    detail = f"{ours.status} {ours.value:.7g} against {theirs.status} {theirs.value:.7g}"
    if ours.status in ("user_limit", "optimal_inaccurate"):
        return "short", detail
    is_same = ours.status == theirs.status.removesuffix("_inaccurate") and any(
        np.isclose(ours.value, value, RELATIVE, RELATIVE) for value in values
    )
    return (
        "agree" if is_same else "wrong" if "inaccurate" not in theirs.status else "unjudged"
    ), detail


class SolveAgain:
    """A pytest plugin. `grades` has one entry for each distinct problem."""

    def __init__(self) -> None:
        self.grades: dict[str, tuple[str, str]] = {}

    @pytest.fixture(autouse=True)
    def solve_again(self, monkeypatch: pytest.MonkeyPatch, request: pytest.FixtureRequest) -> None:
        stock, depth = cp.Problem.solve, [0]

        def solve(problem: cp.Problem, *arguments: object, **options: object) -> float:
            depth[0] += 1
            try:
                value = stock(problem, *arguments, **options)
                if depth[0] == 1 and not any(map(options.get, _MODES)):
                    self._consider(problem, stock, request.node.nodeid)
            finally:
                depth[0] -= 1
            return value

        monkeypatch.setattr(cp.Problem, "solve", solve)

    def _consider(self, problem: cp.Problem, stock: object, test: str) -> None:
        if not (problem.variables() and is_semidefinite(problem)):
            return
        text = re.sub(r"(var|param)\d+", r"\1", str(problem))
        if (key := text + str([p.value for p in problem.parameters()])) in self.grades:
            return
        duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
        saved = [(leaf, leaf._value) for leaf in [*problem.variables(), *duals]]
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            grade, detail = graded(problem, stock)
        for leaf, value in saved:
            leaf._value = value
        self.grades[key] = grade, f"{test.partition('::')[2]}: {detail}"


def main() -> None:
    folder, plugin = Path(cp.__file__).parent / "tests", SolveAgain()
    files = [str(f) for f in sorted(folder.glob("test_*.py")) if _MENTIONS.search(f.read_text())]
    quiet = ["-q", "--tb=no", "-c", "/dev/null", "-p", "no:cacheprovider", "-W", "ignore"]
    pytest.main([*quiet, "--continue-on-collection-errors", *files, *sys.argv[1:]], [plugin])
    for grade, detail in sorted(plugin.grades.values()):
        if grade != "agree":
            print(f"{grade}: {detail}")
    counts = Counter(grade for grade, _ in plugin.grades.values())
    print(", ".join(f"{count} {grade}" for grade, count in counts.most_common()))
    is_few = counts["agree"] < LEAST_AGREEING * max(len(plugin.grades), 1)
    sys.exit(bool(counts["wrong"] or counts["crash"] or is_few))


if __name__ == "__main__":
    main()
