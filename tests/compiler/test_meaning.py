"""Each atom, cone and attribute means what it means in a stock solve."""

import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from tests.compiler.sweep import MIX, SKEW, TARGET, models, outcome
from tests.helpers import reference, solve

MODELS = dict(models())
#: One of each kind that needs a rule of its own.
CHOSEN = [
    *(
        f"power {p} | {argument} | {place}"
        for p in ("1.33", "3", "6 exact")
        for argument, place in [
            ("convex", "limit"),
            ("nuclear", "objective"),
            ("partly convex", "objective"),
            ("first power", "nested"),
        ]
    ),
    "inv_prod | scalar | objective",
    "geo_mean of one | concave | limits",
    "exp | unread domain | objective",
    "square | one entry | objective",
    *(f"matrix_frac | {argument} | objective" for argument in ("plain", "skewed", "complex")),
    "matrix_frac | shifted | limit",
    "log_det | skewed | objective",
    "tr_inv | shifted | objective",
    "lambda_max | complex | objective",
    *(f"symmetric {field} | {use}" for field in ("complex", "imag") for use in ("alone", "bare")),
    "sparsity | self-adjoint",
    "sparse bounds | alone",
    "nonneg bounds | alone",
    "given infinite bounds | corner",
    "PowCone3D | scalar",
    "PowCone3D each | sparse",
]
DRAWN = np.random.default_rng(0).choice(list(MODELS), 80, replace=False).tolist()


@pytest.mark.parametrize("name", CHOSEN)
def test_a_chosen_model_is_solved_as_by_clarabel(name):
    kind, details = outcome(MODELS[name], seconds=20)
    assert kind == "ok", details


def test_no_model_of_a_sample_gets_another_answer():
    outcomes = {name: outcome(MODELS[name], seconds=0.5) for name in DRAWN}
    assert not {name: details for name, (kind, details) in outcomes.items() if kind == "WRONG"}


def test_a_complex_second_order_cone_has_a_complex_dual():
    X = cp.Variable((3, 3), hermitian=True)
    objective = cp.Minimize(cp.sum_squares(X - TARGET - 1j * SKEW))
    parts = cp.SOC(cp.Constant(0.5), cp.hstack([cp.real(X[0]), cp.imag(X[0])]))
    expected = reference(cp.Problem(objective, [X >> 0, parts])).value
    head, tails = parts.dual_value
    cone = cp.SOC(cp.Constant(0.5), X[0])
    found = solve(cp.Problem(objective, [X >> 0, cone]), eps=1e-8)
    assert found.value == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(cone.dual_value[0], head, atol=1e-3)
    np.testing.assert_allclose(cone.dual_value[1], tails[:3] + 1j * tails[3:], atol=1e-3)


@pytest.mark.parametrize("is_limit", [False, True])
@pytest.mark.parametrize("edge", [-20, 2])
def test_a_hidden_domain_keeps_a_model_bounded(edge, is_limit):
    X, x = cp.Variable((3, 3), PSD=True), cp.Variable()
    term, limits = (0, [(x - edge) ** 3 <= 1]) if is_limit else ((x - edge) ** 3, [])
    problem = cp.Problem(cp.Minimize(x + term + cp.trace(X)), [X[0, 0] == 1, *limits])
    assert solve(problem, eps=1e-8).status == "optimal"
    assert problem.value == pytest.approx(edge + 1, rel=1e-6)


@pytest.mark.parametrize("atom", [cp.lambda_max, lambda M: cp.matrix_frac(np.ones(3), M)])
def test_a_constant_under_an_atom_need_be_symmetric_only_as_computed_data_are(atom):
    def model(asymmetry):
        X = cp.Variable((3, 3), PSD=True)
        shifted = X + MIX @ MIX.T + asymmetry * SKEW
        return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET) + atom(shifted)))

    assert solve(model(1e-10), eps=1e-8).value == pytest.approx(reference(model(0)).value, rel=1e-6)
    assert solve(model(0.1)).status == "infeasible"


def test_a_batch_of_complex_matrices_under_lambda_max_is_hermitian():
    Z = cp.Variable((2, 3, 3), complex=True)
    target = np.array([TARGET + 1j * MIX, MIX + 1j * SKEW])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Z - target) + cp.sum(cp.lambda_max(Z))))
    M = cp.Variable((3, 3), hermitian=True)
    twins = (cp.Minimize(cp.sum_squares(M - own) + cp.lambda_max(M)) for own in target)
    expected = sum(reference(cp.Problem(twin)).value for twin in twins)
    assert solve(problem, eps=1e-8).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "name", ["normNuc | batch | objective", "matrix_frac above | batch | limit", "SOC | batch"]
)
def test_a_batch_under_an_atom_of_one_matrix_is_refused(name):
    with pytest.raises(cvxfw.UnsupportedProblemError, match="of a batch"):
        solve(MODELS[name](False))
