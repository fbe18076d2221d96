"""Qiskit Experiments' own fitters, with our method. `make qiskit` installs it and runs these."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_experiments.library import ProcessTomography, StateTomography

import cvxfw  # noqa: F401
from tests.snippets import python_code

# Our warnings must not reach Qiskit's users. Its own deprecations are not ours to mend.
pytestmark = pytest.mark.filterwarnings("ignore", "error:.*(spectral_afw|inaccurate)")


def entangler(is_measured=False):
    circuit = QuantumCircuit(2, int(is_measured))
    circuit.ry(0.7, 0)
    circuit.cx(0, 1)
    circuit.rx(0.4, 1)
    if is_measured:
        circuit.measure(0, 0)
    return circuit


EXPERIMENTS = {
    "state": lambda: StateTomography(entangler()),
    "process": lambda: ProcessTomography(entangler()),
    "state, by a measured qubit": lambda: StateTomography(
        entangler(True), conditional_circuit_clbits=True
    ),
    "process, by a measured qubit": lambda: ProcessTomography(
        entangler(True), conditional_circuit_clbits=True
    ),
}


def fitted(experiment, data, fitter, **options):
    experiment.analysis.set_options(fitter=fitter, fitter_options=options)
    fresh = experiment.analysis.run(data, replace_results=False).block_for_results()
    assert not fresh.errors()
    return fresh.analysis_results("state", dataframe=True)


@pytest.mark.parametrize("fitter", ["cvxpy_gaussian_lstsq", "cvxpy_linear_lstsq"])
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_fit_is_that_of_scs(name, fitter):
    experiment = EXPERIMENTS[name]()
    data = experiment.run(AerSimulator(seed_simulator=0), analysis=None).block_for_results()
    ours = fitted(experiment, data, fitter, method="spectral_afw")
    theirs = fitted(experiment, data, fitter, solver="SCS", eps=1e-9)
    assert len(ours) == len(theirs) == 1 + ("measured" in name)
    assert {str(own["cvxpy_solver"]) for own in ours.fitter_metadata} == {"SPECTRAL_AFW"}
    for mine, other in zip(ours.value, theirs.value, strict=True):
        np.testing.assert_allclose(mine.data, other.data, atol=2e-4)


def test_the_code_in_the_manual():
    namespace = {}
    exec(python_code(Path(__file__).parents[1] / "docs" / "qiskit.md"), namespace)
    assert namespace["fidelity"] > 0.98
