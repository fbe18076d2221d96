"""The examples, the notebooks, the docs and the benchmarks' code all run."""

import re
import runpy
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import cvxfw
from benchmarks.instances import DATA, likelihood
from cvxfw.api.options import CheckedOptions
from tests.helpers import needs_data, reference, solve, variable
from tests.snippets import python_code

pytestmark = pytest.mark.extras

ROOT = Path(__file__).parents[1]
#: `make integration` runs these.
NEED_PACKAGES = {ROOT / "docs" / "qiskit.md", ROOT / "docs" / "packages.md"}
PAGES = sorted({*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")} - NEED_PACKAGES)


@pytest.fixture
def run_example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        printed = capsys.readouterr().out
        assert "spectral_afw: optimal" in printed
        return printed

    return run


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("matrix_sensing", 0.05),
        ("phase_retrieval", 0.1),
        ("matrix_completion", 0.1),
        ("covariance_estimation", 0.25),
        ("process_tomography", 0.05),
        ("max_cut", 0.122),
        ("robust_pca", 1e-3),
        ("state_discrimination", 1e-5),
    ],
)
def test_applications_recover_their_truth(name, error, run_example):
    assert float(run_example(name).split()[-1]) < error


def test_the_demo(run_example):
    assert "spectral_afw and CLARABEL agree" in run_example("demo")


def test_tomography_simulates_without_a_file(run_example):
    script = runpy.run_path(str(ROOT / "examples" / "state_tomography.py"))
    settings, counts = script["simulate"]()
    problem = likelihood(script["measured_kets"](settings), counts.ravel() / counts.sum())
    purity = np.linalg.norm(variable(reference(problem)).value) ** 2
    assert float(run_example("state_tomography").split()[-1]) == pytest.approx(purity, abs=1e-3)


@needs_data
def test_tomography_reads_a_file(run_example):
    assert "-1.688142" in run_example("state_tomography", DATA / "ions_3q" / "ions_3q.npz")


def test_tomography_explains_a_bad_file(run_example, tmp_path, capsys):
    np.savez(tmp_path / "counts.npz", settings=["XX", "ZZ"], counts=np.ones((2, 3)))
    with pytest.raises(SystemExit):
        run_example("state_tomography", tmp_path / "counts.npz")
    assert "ends in (2, 4)" in capsys.readouterr().err


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path):
    import nbclient
    import nbformat

    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=200).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    views = [
        output.data["text/html"] for output in outputs if "text/html" in output.get("data", {})
    ]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert views
    assert all(re.search(": optimal|accepts|[SL] agree", view) for view in views)
    assert not [output.text for output in outputs if output.get("name") == "stderr"]


@pytest.mark.parametrize("page", [p for p in PAGES if python_code(p)], ids=lambda page: page.name)
def test_the_code_in_the_docs(page):
    namespace = {}
    exec(python_code(page), namespace)
    assert namespace["problem"].status == "optimal"


def test_the_docs_name_every_option_and_public_name():
    options, names = ((ROOT / "docs" / name).read_text() for name in ("options.md", "reference.md"))
    assert {"eps", *(field.name for field in fields(CheckedOptions))} == {
        *cvxfw.Options.__annotations__
    }
    assert [name for name in cvxfw.Options.__annotations__ if f"`{name}`" not in options] == []
    assert [name for name in cvxfw.__all__ if f"::: cvxfw.{name}\n" not in names] == []


def test_the_papers_figures_in_quick_mode(tmp_path):
    command = [sys.executable, "-m", "benchmarks.paper", "--quick", "--output", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    assert len(list(tmp_path.glob("*.png"))) == 4


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["sensing", "tomography", "completion"])
def test_the_peers_reach_our_answer(kind):
    from benchmarks import peers, workloads

    workload = {
        "sensing": lambda: workloads.PaperSensing("huber", 20, 2),
        "tomography": lambda: workloads.Tomography(3),
        "completion": lambda: workloads.PsdCompletion(150),
    }[kind]()
    ours = solve(workload.problem())
    workload.prepare_for_peers()
    assert peers.meets_gap(*workload.certificate(ours.factor))
    for peer in (variant for variants in peers.PEERS.values() for variant in variants):
        referee = peers.Referee(workload, ours.value, time_cap=np.inf)
        with pytest.raises(peers.Finished):
            peer(workload, ours.rank, referee)
