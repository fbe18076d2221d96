"""What people see."""

import sys
from html.parser import HTMLParser

import cvxpy as cp
import numpy as np
import pytest

import cvxfw
from benchmarks.instances import sensing
from tests.helpers import solve
from tests.models import MODELS, minimize


def problem():
    return sensing("ls", 10, 3).problem()


def test_the_library_is_silent(capsys):
    solve(problem())
    assert capsys.readouterr() == ("", "")


def test_the_log(capsys):
    result = solve(MODELS["max_cut"](np.random.default_rng(0)), verbose=True)
    log = capsys.readouterr().out
    for phrase in ("Compilation", "Numerical solver", "infeas", "Problem status: optimal"):
        assert phrase in log
    assert f"{result.value:+.8e}" in log


def test_the_progress_bar_fills(capsys):
    solve(problem(), progress=True, refine=False)
    shown = capsys.readouterr().err
    assert "  0%" in shown
    assert "100%" in shown.split("\r")[-1]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
def test_names_stay_text_in_html(loss):
    name = "<script>alert('&')</script>"
    X = cp.Variable((3, 3), PSD=True, name=name)
    page = Page(cvxfw.explain(minimize(loss(X), cp.trace(X) == 1))._repr_html_())
    assert name in page.text
    assert "script" not in page.tags


def test_views_show_the_figures():
    model = problem()
    for shown in (cvxfw.cross_check(model), model.solver_stats.extra_stats):
        assert f"{model.value:.10g}" in repr(shown)
        assert f"{model.value:.10g}" in Page(shown._repr_html_()).text


def test_plot_without_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"cvxfw\[plot\]"):
        solve(problem()).plot()


@pytest.mark.extras
@pytest.mark.parametrize("x", ["iteration", "time"])
def test_results_share_axes(x, tmp_path):
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    first, second = solve(problem(), refine=False), solve(problem())
    axes = first.plot(x, label="plain")
    assert second.plot(x, axes=axes, label="refined") is axes
    lines = {line.get_label(): line for line in axes[0, 0].lines}
    assert {"plain", "refined", "pairwise"} <= set(lines)
    assert list(lines["plain"].get_ydata()) == [record.gap for record in first.history]
    axes[0, 0].figure.savefig(tmp_path / "plot.png")
    pyplot.close("all")


@pytest.mark.extras
def test_history_goes_into_pandas():
    import pandas

    result = solve(problem(), refine=False)
    frame = pandas.DataFrame(result.history)
    assert {"step", "value", "gap", "rank", "rank_one_updates", "time"} <= set(frame)
    assert frame.gap.iloc[-1] == result.gap


@pytest.mark.extras
def test_joblib_runs_solves_in_other_processes():
    from joblib import Parallel, delayed

    results = Parallel(n_jobs=2)(delayed(solve)(problem(), seed=seed) for seed in range(2))
    assert [result.value for result in results] == pytest.approx([solve(problem()).value] * 2)


def test_refinement_shows_in_the_view_the_log_and_the_bar(capsys):
    result = solve(sensing("ls", 160, 2).problem(), verbose=True, progress=True)
    shown, steps = capsys.readouterr(), result.refinement
    assert len(steps) > 3 * len(result.history)
    assert {step.iteration for step in steps} <= {record.iteration for record in result.history}
    assert steps[-1].value == pytest.approx(result.value, rel=1e-12)
    assert f"{len(steps)} lbfgs" in repr(result)
    assert shown.out.count("lbfgs") == len(steps)
    assert f"{len(steps)} refinement steps" in shown.err


@pytest.mark.extras
def test_refinement_shows_in_the_plot():
    from matplotlib.figure import Figure

    result = solve(sensing("huber", 160, 2).problem(), eps_rel=1e-10)
    axes = result.plot(axes=Figure().subplots(2, 2))
    estimates = [step.estimated_gap for step in result.refinement if step.estimated_gap > 0]
    assert len(estimates) > 3
    assert estimates in [list(line.get_ydata()) for line in axes[0, 0].lines]


@pytest.mark.extras
def test_the_plot_shows_the_answers_rank_where_spare_trace_adds_to_the_iterates():
    from matplotlib.figure import Figure

    X = cp.Variable((5, 5), PSD=True)
    loss = cp.sum_squares(X - np.diag([2.0, 1, -1, -1, -1]))
    result = solve(cp.Problem(cp.Minimize(loss), [cp.trace(X) <= 10]))
    panel = result.plot(axes=Figure().subplots(2, 2))[0, 1]
    (dotted,) = (line for line in panel.lines if line.get_linestyle() == ":")
    assert set(dotted.get_ydata()) == {2} == {result.rank}


@pytest.mark.extras
def test_a_constrained_plot_shows_the_infeasibility_and_hides_nothing():
    from matplotlib.figure import Figure

    X = cp.Variable((30, 30), PSD=True)
    target = np.random.default_rng(0).standard_normal((30, 30))
    result = solve(cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [X[0] == 0.3]))
    figure = Figure(figsize=(9, 7), layout="constrained")
    axes = result.plot(axes=figure.subplots(2, 2)).ravel()
    violations = [record.infeasibility for record in result.history if record.infeasibility > 0]
    assert violations in [list(line.get_ydata()) for line in axes[0].lines]
    figure.draw_without_rendering()
    legends = [panel.get_legend().get_window_extent() for panel in axes if panel.get_legend()]
    assert legends
    assert not any(box.overlaps(panel.get_window_extent()) for box in legends for panel in axes)
