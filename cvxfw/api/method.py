"""The registered method: compile, solve, write the answer back, and audit it."""

import time
from dataclasses import dataclass, field, replace
from typing import Any, cast
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxfw.api.audit import Auditor
from cvxfw.api.options import CheckedOptions, parse_options
from cvxfw.api.session import Session
from cvxfw.api.start import checked_start
from cvxfw.api.write_back import store
from cvxfw.arrays import DENSE_BYTES, Array
from cvxfw.compiler.duals import dual_values
from cvxfw.compiler.objective.arguments import Guard
from cvxfw.compiler.program import Compiler, Program
from cvxfw.compiler.summary import describe_domain
from cvxfw.compiler.values import (
    matrix_reading,
    start_from_values,
    variable_factors,
    variable_values,
)
from cvxfw.errors import UnsupportedProblemError
from cvxfw.model.model import Model
from cvxfw.model.primal import Primal
from cvxfw.pipeline.solve import Solution
from cvxfw.records import Stop
from cvxfw.report.log import heading, say
from cvxfw.threads import own_threads
from cvxfw.warning import warn

METHOD_NAME = "spectral_afw"
#: Up to this order, interior-point steps take well under a second.
_SMALL_ORDER = 30
#: Beyond this order, the 2n products for the dual matrix would take many times as long as a solve.
_LARGEST_BY_PRODUCTS = 2048
_NO_DUAL = (
    "The PSD dual stays None. It takes two products with the LinearOperator for each row of X."
)


@dataclass
class _Memory:
    """What one solve of a problem leaves for the next."""

    compiler: Compiler = field(default_factory=Compiler)
    epigraph_compiler: Compiler = field(default_factory=lambda: Compiler(is_epigraph_form=True))
    auditor: Auditor = field(default_factory=Auditor)
    primal: Primal | None = None
    multipliers: Array | None = None
    #: The arrays that were stored in the variables, to tell whether the user has replaced them.
    values: dict[int, Array | None] = field(default_factory=dict)


# Kept beside the problem and not on it, so that pickling and copying see a plain CVXPY problem.
_memories: WeakKeyDictionary[cp.Problem, _Memory] = WeakKeyDictionary()


@own_threads()
def solve(problem: cp.Problem, solver: object = None, **given: Any) -> float:
    began = time.perf_counter()
    options = parse_options(given)
    memory = _memories.setdefault(problem, _Memory())
    program = memory.compiler.compile(problem)
    compiler = memory.compiler
    if _suits_epigraph_form(program, options):
        compiler = memory.epigraph_compiler
        program = compiler.compile(problem)
    start = _start(program, options, memory)
    compilation_time = time.perf_counter() - began
    if options.verbose:
        _log_compilation(program, compilation_time)
        # Wrappers such as Qiskit Experiments pass one that their users never chose.
        if solver is not None:
            say(f'solver={solver!r} has no effect with method="{METHOD_NAME}".')
    with Session(options, program.sign, program.model.constraints is not None) as session:
        multipliers = memory.multipliers if options.warm_start and options.start is None else None
        program, solution = _solve_in_forms(problem, program, session, compiler, start, multipliers)
    model, verdict, factor = program.model, solution.verdict, solution.primal.factor
    values: dict[int, Array | None] = {}
    duals: dict[int, Array | float | None] = {}
    memory.primal = memory.multipliers = None
    factors: dict[cp.Variable, Array] = {}
    lacks_dual = False
    if solution.stop not in (Stop.INFEASIBLE, Stop.UNBOUNDED):
        values = variable_values(program, solution.primal, problem.variables())
        if np.isfinite(verdict.lowest):
            skips = _is_dual_dear(model, verdict.slope, session.run.is_late())
            duals = dual_values(program, verdict.slope, verdict.lowest, problem, skips)
            lacks_dual = any(dual is None for dual in duals.values())
            if lacks_dual and skips:
                solution, lacks_dual = replace(solution, remark=_NO_DUAL), False
        factors = variable_factors(program.cone, factor, values, problem.variables())
        is_one = program.cone.matrix is not None or len(factors) == 1
        first = next(iter(factors.values()), factor)
        memory.primal = solution.primal
        factor = first if is_one and first.ndim == 2 else factor.copy()
        memory.multipliers = verdict.slope[model.smooth.size :].copy()
    memory.values = values
    result = session.result(
        solution, factor, model.n > 0 and verdict.trace_bound < model.trace.bound
    )
    result = replace(result, factors=factors, _matrix=matrix_reading(program.cone, values))
    store(problem, result, values, duals, compilation_time, session.run.elapsed())
    # The audit forms measurements of its own, and each set of them can take gigabytes.
    interruption = solution.interruption
    del solution, verdict, program, model
    audited = memory.auditor.audited(problem, result, options, time.perf_counter() - began)
    if audited is not result:
        store(problem, audited, values, duals, compilation_time, session.run.elapsed())
    if lacks_dual or any(value is None for value in values.values()):
        warn(
            f"A dense matrix of this size takes more than {DENSE_BYTES / 1e9:g} GB, so X.value and "
            "the PSD dual stay None. Use Result.factor: problem.solver_stats.extra_stats.factor "
            "is Y with X = Y Y^H."
        )
    session.conclude(audited, interruption)
    return cast(float, problem.value)


def _is_dual_dear(model: Model, slope: Array, is_late: bool) -> bool:
    """Whether the dual matrix takes more products with a `LinearOperator` than time allows."""
    is_large = model.n > _LARGEST_BY_PRODUCTS
    return model.operator.is_matrix_free and (is_large or is_late) and bool(slope.any())


def _start(program: Program, options: CheckedOptions, memory: _Memory) -> Primal | None:
    cone, layout = program.cone, program.cone.layout
    if options.start is not None:
        if cone.matrix is None:
            raise ValueError(
                "start is a factor of the one matrix variable, but this problem has several "
                "variables or cones. Leave it out: a solve continues from the last one."
            )
        given = checked_start(options.start, layout.n, layout.is_complex)
        return Primal(cone.matrix.from_user(given))
    if not options.warm_start:
        return None
    is_untouched = all(v.value is memory.values.get(v.id) for v in cone.primary)
    last, sizes = memory.primal, (layout.n, layout.plain_count)
    if is_untouched and last is not None and (len(last.factor), len(last.plain)) == sizes:
        return last
    return None if (factor := start_from_values(cone)) is None else Primal(factor)


def _suits_epigraph_form(program: Program, options: CheckedOptions) -> bool:
    """Whether nested atoms hide an edge, in a model to which further variables add little cost."""
    if not program.source.has_hidden_edges:
        return False
    is_small = program.model.n <= _SMALL_ORDER and options.start is None and options.refine
    return program.cone.matrix is None or (is_small and bool(program.model.dualized))


def _solve_in_forms(
    problem: cp.Problem,
    program: Program,
    session: Session,
    compiler: Compiler,
    start: Primal | None,
    multipliers: Array | None,
) -> tuple[Program, Solution]:
    """If nested atoms leave the solver without a start, or stall it, it tries the epigraph form."""
    may_retry = program.source.has_hidden_edges and not compiler.is_epigraph_form
    first = None
    try:
        first = _solve_in_domains(problem, program, session, compiler, start, multipliers)
        if not (may_retry and first[1].stop == Stop.STALLED):
            return first
    except UnsupportedProblemError:
        if not may_retry:
            raise
    compiler = Compiler(is_epigraph_form=True)
    try:
        second = _solve_in_domains(problem, compiler.compile(problem), session, compiler)
    except UnsupportedProblemError:
        if first is None:
            raise
        return first
    return second if first is None or second[1].verdict.proven else first


def _solve_in_domains(
    problem: cp.Problem,
    program: Program,
    session: Session,
    compiler: Compiler,
    start: Primal | None = None,
    multipliers: Array | None = None,
) -> tuple[Program, Solution]:
    """An atom's hidden constraint, as x ≥ 0 in x³, is added only if the answer violates it.

    Several variables need multipliers anyway, so that there it is added at once.
    """
    enforced: tuple[Guard, ...] = program.hidden_guards() if program.cone.matrix is None else ()
    program = compiler.compile(problem, enforced) if enforced else program
    while True:
        solution = session.solve(program.model, start, multipliers, program.cone.coning.tidied)
        if solution.stop not in (Stop.CONVERGED, Stop.STALLED, Stop.UNBOUNDED, Stop.TRACE_GROWS):
            return program, solution
        known = {id(guard.argument) for guard in enforced}
        violated = program.violated_guards(solution.verdict.measurements)
        if not (new := tuple(guard for guard in violated if id(guard.argument) not in known)):
            return program, solution
        enforced, multipliers = enforced + new, None
        start = solution.primal if solution.stop == Stop.CONVERGED else None
        program = compiler.compile(problem, enforced)


def _log_compilation(program: Program, duration: float) -> None:
    heading(f"CVXFW ({METHOD_NAME})", rule="=")
    heading("Compilation")
    for label, text in describe_domain(program):
        say(f"{label.capitalize()}: {text}")
    say(f"Operator: {program.model.linear_map.describe()}")
    say(f"Finished problem compilation (took {duration:.3e} seconds).")
