"""A broken Numba, forks, limits on threads and memory, and other releases of CVXPY."""

import ast
import os
import shutil
import sys
from pathlib import Path

import cvxpy as cp
import pytest

import cvxfw
from tests.child import in_child

PACKAGE = Path(cvxfw.__file__).parent
WARNS_ONCE = """
    first, second = solve_large(time_limit=20), solve_large(time_limit=20)
    assert len(first) == 1 and "Numba" in first[0] and not second, (first, second)
"""
CACHE_HITS = """
    assert not solve_large()
    from cvxfw.operators.kernels import sparse
    hits = sum(sparse.sweep_rows.stats.cache_hits.values())
"""

two_cores = pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="threads need two cores")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's fork or limits")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_costs_one_warning_and_is_renewed(suffix, tmp_path):
    in_child("assert not solve_large()", NUMBA_CACHE_DIR=tmp_path)
    files = list(tmp_path.rglob(f"*.{suffix}"))
    assert files
    for file in files:
        os.truncate(file, file.stat().st_size // 2)
    in_child(WARNS_ONCE, NUMBA_CACHE_DIR=tmp_path)
    assert not list(tmp_path.rglob("*.nb?"))


@on_linux
def test_a_cache_that_cannot_be_written(tmp_path):
    full_disk = """
    import resource, signal
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
    """
    in_child(full_disk + WARNS_ONCE, NUMBA_CACHE_DIR=tmp_path, PYTHONDONTWRITEBYTECODE=1)


def test_a_numba_that_is_switched_off():
    in_child(WARNS_ONCE, NUMBA_DISABLE_JIT=1)


def test_a_numba_that_cannot_be_imported():
    in_child("\n    sys.modules['numba'] = None" + WARNS_ONCE)


def test_the_cache_is_renewed_when_a_file_that_a_kernel_calls_changes(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "cvxfw", ignore=shutil.ignore_patterns("__py*"))
    code = f"\n    sys.path.insert(0, {str(tmp_path)!r})" + CACHE_HITS
    in_child(code, NUMBA_CACHE_DIR=tmp_path / "cache")
    in_child(code + "    assert hits", NUMBA_CACHE_DIR=tmp_path / "cache")
    with (copy / "operators" / "kernels" / "losses.py").open("a") as file:
        file.write("# Changed.\n")
    in_child(code + "    assert not hits", NUMBA_CACHE_DIR=tmp_path / "cache")


@two_cores
def test_a_solve_after_the_main_thread_has_ended():
    in_child("""
        solve_large()
        def late():
            threading.main_thread().join()
            try:
                solve_large()
            except BaseException as error:
                os.write(2, repr(error).encode())
                os._exit(1)
        threading.Thread(target=late).start()
    """)


@two_cores
def test_a_solve_where_no_thread_can_be_started():
    in_child("""
        refused = []
        def refuse(thread):
            refused.append(thread)
            raise RuntimeError("can't start new thread")
        threading.Thread.start = refuse
        solve_large()
        assert refused
    """)


@two_cores
@on_linux
def test_both_processes_finish_a_solve_that_forks():
    in_child("""
        import signal
        children = []
        def fork(record):
            if not children:
                assert workers()
                children.append(os.fork())
                signal.alarm(60)
                solve_large()
        solve_large(callback=fork, refine=False)
        if children == [0]:
            os._exit(0)
        assert os.waitpid(children[0], 0)[1] == 0
    """)


@two_cores
@on_linux
def test_a_fork_beside_a_solve_gets_the_users_threads():
    in_child("""
        from cvxfw.threads import own_threads
        inside, may_end = threading.Event(), threading.Event()
        def hold():
            with own_threads():
                inside.set(), may_end.wait()
        threading.Thread(target=hold).start()
        inside.wait()
        if (child := os.fork()) == 0:
            os._exit(blas())
        may_end.set()
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2
    """)


@two_cores
def test_a_limit_that_begins_during_a_callback_and_outlasts_the_solve():
    in_child("""
        inside, may_end = threading.Event(), threading.Event()
        other = threading.Thread(target=solve, args=[lambda _: [inside.set(), may_end.wait()]])
        other.start(), inside.wait()
        with threadpoolctl.threadpool_limits(1):
            may_end.set(), other.join()
            assert blas() == 1
        assert blas() == 2
    """)


@two_cores
def test_a_solve_inside_a_callback_obeys_its_own_limit():
    in_child("""
        seen = {}
        def inner(record):
            for limit in {1, 2} - seen.keys():
                with threadpoolctl.threadpool_limits(limit):
                    solve_large(callback=lambda _: seen.update({limit: workers()}))
        solve(inner)
        assert seen == {1: 0, 2: 1}, seen
    """)


@two_cores
@pytest.mark.parametrize("threads", [1, 2])
def test_the_environment_limits_threads_where_the_blas_is_unknown(threads):
    code = f"""
        from cvxfw import threads
        threads._blas_libraries, seen = list, set()
        solve_large(callback=lambda _: seen.add(workers()))
        assert max(seen) == {threads - 1}, seen
    """
    in_child(code, threads)


@on_linux
def test_no_spelling_builds_a_table_of_all_entries():
    code = """
        import cvxfw, resource
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
        n = 30_000
        X, x, v = cp.Variable((n, n), PSD=True), cp.Variable((n, 1)), np.ones(n)
        def outcome(chosen, *constraints):
            objective = cp.Minimize(cp.sum_squares(chosen - 1))
            problem = cp.Problem(objective, [cp.trace(X) == 1, *constraints])
            try:
                problem.solve(method="spectral_afw")
            except cvxfw.UnsupportedProblemError as error:
                return str(error)
            return problem.status
        for chosen in (
            cp.upper_tri(X)[:5],
            cp.vec(X, order="F")[: 3 * n : n],
            cp.multiply(v[:, None], X)[:2, :2],
            (X + v[None])[:2, :2],
        ):
            assert outcome(chosen) == "optimal", chosen
        product = cp.Constant(2 * v[:, None]) @ (2 * v[None])
        assert "too large for memory" in outcome((X - product)[:2, :2])
        bordered = cp.bmat([[X, x], [x.T, np.ones((1, 1))]])
        assert "too large for memory" in outcome(X[0, :2], bordered >> 0)
    """
    in_child(code, threads=1)


def test_cvxpy_without_its_deprecated_names_and_private_index_table():
    in_child("""
        del cp.conv, cp.NonPos, cp.constraints.NonPos
        import cvxfw
        X = cp.Variable((3, 3), PSD=True)
        chosen = X[[0, 1], [1, 2]]
        del chosen._select_mat
        misfit = cp.sum_squares(cp.convolve([1.0, 2.0], chosen) - [0.1, 0.4, 0.4])
        cp.Problem(cp.Minimize(misfit), [cp.trace(X) == 1]).solve(method="spectral_afw")
        assert np.allclose([X.value[0, 1], X.value[1, 2]], [0.1, 0.2], atol=1e-5)
    """)


def test_every_atom_that_we_recognise_by_name_is_a_class():
    """Once CVXPY turns one into a function, as it did `huber`, no node has that type any more."""
    named = set()
    for file in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Attribute) and node not in called:
                named |= {node.attr} if getattr(node.value, "id", "") == "cp" else set()
    assert {"log_det", "multiply"} <= named
    functions = {
        name for name in named if callable(own := getattr(cp, name)) and not isinstance(own, type)
    }
    assert functions == {"installed_solvers"}
