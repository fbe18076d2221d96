"""Neither wild units, nor a huge answer, nor an inexact face can bring about a false verdict."""

import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from benchmarks.soak import trial
from cvxfw.certificate.infeasibility import judge_infeasible
from cvxfw.certificate.optimality import judge_optimal
from cvxfw.certificate.tolerance import Tolerances
from cvxfw.certificate.unboundedness import judge_unbounded
from cvxfw.compiler.program import Compiler
from cvxfw.model.evidence import Candidate, Dual, Farkas, Ray
from cvxfw.model.primal import Primal
from cvxfw.reductions import equilibration
from tests.helpers import reference, solve, solve_quietly
from tests.models import hermitian, minimize, psd


def compiled(*parts):
    return Compiler().compile(minimize(*parts)).model


def verdict(model, factor, multipliers=(), **extra):
    dual = Dual(model.measure(Primal(factor)), np.array(multipliers, float), **extra)
    with np.errstate(all="ignore"):
        return judge_optimal(model, Candidate(Primal(factor), dual), Tolerances())


def spoil_units(seed, monkeypatch):
    def wild(_, n, *__):
        rng = np.random.default_rng(seed)
        is_spoiled = rng.random(n) < rng.choice([0.3, 1.0])
        return 10.0 ** (is_spoiled * rng.choice([-8, -4, 4, 8])), True

    monkeypatch.setattr(equilibration, "fitted_units", wild)


@pytest.mark.parametrize("seed", range(24))
def test_wild_units_change_no_verdict(seed, monkeypatch):
    spoil_units(seed, monkeypatch)
    monkeypatch.setattr(trial, "TIME_LIMIT", 0.3)
    # The audit would hide a fault of the certificate.
    monkeypatch.setattr("cvxfw.api.audit.Auditor.audited", lambda _, __, result, *___: result)
    assert trial.run_trial(seed).grade not in ("wrong", "crash")


def test_a_limit_at_an_iterate_outside_the_domain_returns_the_one_before(monkeypatch):
    """In these units, `matrix_frac` is infinite at the iterate without its small eigenvalues."""
    spoil_units(1, monkeypatch)
    problem, _ = trial.Recipe.draw(1).build(False)
    result = solve_quietly(problem, callback=lambda _: True)
    assert (result.status, result.engine) == ("user_limit", "interior_point")
    assert np.isfinite(result.value)


@pytest.mark.parametrize(("miss", "is_feasible"), [(5e-7, True), (3e-6, False)])
def test_a_bound_on_a_steep_function_holds_to_a_millionth_of_its_value(miss, is_feasible):
    X = psd(2)
    model = compiled(0, cp.exp(X[0, 0] - 5) <= 1)
    found = verdict(model, np.diag([5 + miss, 1]) ** 0.5, np.zeros(model.operator.size))
    assert bool(found.proven) == is_feasible


@pytest.mark.parametrize("size", [1e7, 1e10, 1e14])
def test_a_huge_answer_hides_no_contradiction(size):
    X = psd(2)
    model = compiled(0, X[0, 0] - X[1, 1] == 1, X[0, 0] - X[1, 1] == 0)
    assert not verdict(model, np.diag(np.sqrt([size + 0.5, size])), [0, 0]).proven


@pytest.mark.parametrize("size", [1e10, 1e14, 1e18])
def test_a_huge_answer_does_not_widen_the_tolerance(size):
    """The optimum is 1, and the objective does not see the sum of the first two entries."""
    X = psd(3)
    model = compiled(cp.square(X[0, 0] - X[1, 1]) + cp.exp(cp.square(X[2, 2] - 1)))
    found = verdict(model, np.diag(np.sqrt([size, size, 1.1])))
    assert not found.proven
    assert found.tolerance < 1e-5


@pytest.mark.parametrize("loose", [1e6, 1e20])
def test_a_loose_bound_excuses_no_violation(loose):
    X = psd(2)
    model = compiled(0, X[0, 0] == 1, X[0, 1] == 0, X[1, 1] <= loose)
    assert verdict(model, np.eye(2), [0, 0, 0]).proven
    assert not verdict(model, np.array([[1, 0], [1e-4, 1]]), [0, 0, 0]).proven


def test_a_face_must_cover_its_own_error():
    """X00 ≤ side lets X01 reach √side, so that the optimum is −√side · weight and not 0."""

    def on_face(side, weight):
        X = psd(2)
        model = compiled(X[1, 1] - weight * X[0, 1], X[0, 0] <= side, X[1, 1] == 1)
        return verdict(model, np.diag([0.0, 1]), [0, -1], exposing=(np.array([1.0, 0]),))

    assert on_face(0, 1e6).proven
    assert on_face(1e-16, 1).proven
    assert on_face(1e-16, 1).gap >= 1e-8
    assert not on_face(1e-14, 1e3).proven


def test_a_contradiction_on_a_face_needs_a_margin():
    """With X11 = 1, an error of 1e-16 in X00 = 0 allows X01 = 1e-8."""

    def is_infeasible(cross):
        X = psd(2)
        model = compiled(0, X[0, 0] == 0, X[1, 1] == 1, X[0, 1] >= cross)
        return judge_infeasible(
            model, Farkas(np.array([0.0, 0, 1]), (np.array([1.0, 0, 0]),))
        ).proven

    assert is_infeasible(0.1)
    assert not is_infeasible(1e-8)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_a_kink_in_the_objective_lends_a_combination_no_terms(scale):
    X = psd(2)

    def is_infeasible(side):
        model = compiled(cp.norm_inf(cp.diag(X) - 1), X[0, 0] == side)
        return any(
            judge_infeasible(model, Farkas(np.array([sign * scale]), ())).proven for sign in (1, -1)
        )

    assert is_infeasible(-1)
    assert not is_infeasible(1)


def test_a_cone_in_huge_units_lends_a_combination_no_terms():
    X, swap = psd(2), np.array([[0, 1], [1, 0]])
    model = compiled(0, X + swap @ X @ swap >> np.eye(2), 1e16 * (X + np.eye(2) * X[0, 0]) >> 0)
    multipliers = np.r_[np.eye(2).ravel(), np.zeros(4)]
    assert model.dualized[0].count == 2
    assert not judge_infeasible(model, Farkas(multipliers, ())).proven


@pytest.mark.parametrize("offset", [0, 1, 1e4, 1e8, 1e11, 1e12, 1e14])
def test_a_common_offset_of_a_ray_hides_no_violation(offset):
    """Only X11 − X22 is seen, so a ray may add any amount to both."""
    X = psd(3)

    def is_unbounded(gain):
        model = compiled(-X[0, 0], gain * X[0, 0] + X[1, 1] - X[2, 2] <= 1, X[1, 1] >= X[2, 2])
        ray = Ray(Primal(np.eye(3)), Primal(np.diag(np.sqrt([1, offset, offset]))))
        with np.errstate(all="ignore"):
            return judge_unbounded(model, ray, Tolerances()).proven

    assert not is_unbounded(1e-3)
    assert is_unbounded(0) or offset > 1e4


@pytest.mark.parametrize("side", [-1e-16, 0, 1e-16])
@pytest.mark.parametrize("bound", ["==", "<="])
def test_a_zero_with_rounding_error_is_a_zero(side, bound):
    X, target = psd(4), hermitian(np.random.default_rng(0), 4)
    zero = X[3, 3] == side if bound == "==" else X[3, 3] <= side
    negative = np.minimum(np.linalg.eigvalsh(target[:3, :3]), 0)
    exact = negative @ negative + 2 * target[3] @ target[3] - target[3, 3] ** 2
    result = solve(minimize(cp.sum_squares(X - target), zero))
    assert result.value == pytest.approx(exact, rel=2e-6)


def test_a_cost_that_is_rounding_error_makes_nothing_unbounded():
    X = psd(2)
    result = solve_quietly(minimize(cp.trace(np.diag([1, -1e-17]) @ X), X[0, 0] >= 1))
    assert result.status == "optimal"
    assert result.value == pytest.approx(1)


@pytest.mark.parametrize("ratio", [1e7, 1e9, 1e11, 1e15])
def test_an_answer_far_beyond_the_constants_is_not_ruled_out(ratio):
    X = psd(2)
    result = solve_quietly(minimize(cp.trace(X), X[0, 0] == 1, X[1, 1] == ratio * X[0, 0]))
    if ratio <= 1e9 or result.status != "user_limit":
        assert result.status == "optimal"
        assert result.value == pytest.approx(ratio + 1, rel=2e-6)


@pytest.mark.parametrize("is_nuclear", [False, True])
def test_a_penalty_implies_the_bound_for_which_the_gap_holds(is_nuclear):
    target = hermitian(np.random.default_rng(0), 6)
    X = cp.Variable((6, 6)) if is_nuclear else psd(6)
    penalty = cp.normNuc(X) if is_nuclear else cp.trace(X)
    problem = minimize(cp.sum_squares(X - target) + 3 * penalty + 7)
    result = solve(problem)
    assert result.trace_bound == pytest.approx((1 + is_nuclear) * (result.value - 7) / 3)
    assert 0 <= result.value - reference(problem).value + 1e-7 <= result.gap + 2e-7


@pytest.mark.parametrize("tiny", [1e-9, 1e-17, 1e-60])
def test_units_follow_the_large_entries(tiny):
    X, t = psd(3), cp.Variable(bounds=[-1e9, 1e20])
    target = np.array([[4, 2, tiny], [2, 4, tiny], [tiny, tiny, 4]])
    model = compiled(cp.sum_squares(X - target) + cp.abs(t), t >= cp.trace(target @ X))
    units = equilibration.equilibrated(model).units
    sizes = np.r_[units[0] * units[1], units[2:] ** 2]
    assert ((sizes > 1) & (sizes < 100)).all()


def test_the_domain_of_an_atom_can_bind():
    """At the optimum both arguments of the divergence are 0, where it has no gradient."""
    X = psd(2)
    divergence = cp.rel_entr(X[0, 0] - 1, X[1, 1] - 1)
    problem = minimize(divergence + 3 * cp.trace(X), X[0, 1] == 0.5)
    assert solve(problem).value == pytest.approx(6, rel=2e-6)
    assert cvxfw.cross_check(problem).agrees
