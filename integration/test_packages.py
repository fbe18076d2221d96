"""QuTiP, toqito, skfolio and PEPit with our method, against their own default solvers."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cvxfw
from benchmarks import packages
from tests.snippets import python_code

# Before skfolio is imported, which copies the list of solvers.
cvxfw.register_solver()

OURS = ("SPECTRAL_AFW", "optimal")

# Our warnings must not reach the packages' users. Their own are not ours to mend.
pytestmark = pytest.mark.filterwarnings(
    "ignore", "error:.*(spectral_afw|inaccurate. (?!Try another))"
)


def both_ways(call, route):
    """Our answer and the default solver's."""
    with packages.solves() as seen:
        if route == "by name":
            ours = call(solver="SPECTRAL_AFW")
        else:
            with cvxfw.preferred():
                ours = call()
    assert set(seen) == {OURS}
    with packages.solves() as seen:
        theirs = call()
    assert seen and all(name != OURS[0] for name, _ in seen)
    return ours, theirs


@pytest.mark.parametrize("route", ["by name", "preferred"])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_qutips_diamond_norm(dimension, is_sparse, route):
    ours, theirs = both_ways(
        lambda **options: packages.diamond_norm(dimension, sparse=is_sparse, **options), route
    )
    assert ours == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize(
    ("function", "size"),
    [
        (packages.symmetric_extension, 2),
        (packages.measured_relative_entropy, 3),
        (packages.xor_game, 6),
    ],
)
def test_toqito(function, size):
    """Its default is SCS, which aims at four digits."""
    ours, theirs = both_ways(lambda: function(size), "preferred")
    assert ours == pytest.approx(theirs, rel=1e-4)


def test_toqito_where_it_names_scs_with_its_options():
    from toqito.channel_metrics import channel_fidelity
    from toqito.channels import dephasing, depolarizing

    ours, theirs = both_ways(lambda: channel_fidelity(dephasing(2), depolarizing(2)), "preferred")
    assert ours == pytest.approx(0.5**0.5, rel=1e-6)
    # No point is strictly feasible, and SCS misses that closed form by 4e-4.
    assert ours == pytest.approx(theirs, rel=1e-3)


@pytest.mark.parametrize("route", ["by name", "preferred"])
def test_skfolios_robust_portfolio(route):
    ours, theirs = both_ways(lambda **options: packages.robust_portfolio(12, **options), route)
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_skfolios_plain_portfolio_goes_to_its_own_solver():
    from skfolio.optimization import MeanRisk

    returns = np.random.default_rng(0).normal(0, 0.01, (200, 5))
    with packages.solves() as seen, cvxfw.preferred():
        weights = MeanRisk().fit(returns).weights_
    assert set(seen) == {("CLARABEL", "optimal")}
    np.testing.assert_allclose(weights, MeanRisk().fit(returns).weights_)


@pytest.mark.parametrize("route", ["by name", "preferred"])
@pytest.mark.parametrize("steps", [1, 8])
def test_pepits_bound_for_gradient_descent(steps, route):
    """PEPit forms its answer from the dual values."""
    ours, theirs = both_ways(lambda **options: packages.gradient_descent(steps, **options), route)
    assert ours == pytest.approx(theirs, rel=1e-3)
    assert ours == pytest.approx(1 / (4 * steps + 2), rel=1e-5)


def test_the_code_in_the_manual():
    """In a process of its own, since the order of the imports matters."""
    code = python_code(Path(__file__).parents[1] / "docs" / "packages.md")
    checks = (
        "assert 0 < distance < 2 and abs(value - 0.85355) < 1e-5 and abs(bound - 1 / 22) < 1e-6"
    )
    subprocess.run([sys.executable, "-c", f"{code}\n{checks}"], check=True)
