"""The registered method: compile, solve, and write the answer back."""

import time
from dataclasses import dataclass, field
from typing import Any, cast
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvxfw.api.options import Options, checked_start, parse_options
from cvxfw.api.session import Session, warn
from cvxfw.api.write_back import store
from cvxfw.arrays import DENSE_BYTES, Array
from cvxfw.compiler.duals import dual_values
from cvxfw.compiler.objective.arguments import Guard
from cvxfw.compiler.program import Compiler, Program
from cvxfw.compiler.summary import describe_domain
from cvxfw.compiler.values import start_from_values, variable_values
from cvxfw.pipeline.solve import Solution
from cvxfw.records import Stop
from cvxfw.report.log import heading, say
from cvxfw.threads import own_threads

METHOD_NAME = "spectral_afw"


@dataclass
class _Memory:
    """What one solve of a problem leaves for the next."""

    compiler: Compiler = field(default_factory=Compiler)
    factor: Array | None = None
    multipliers: Array | None = None
    #: The arrays that were stored in the variables, to tell whether the user has replaced them.
    values: dict[int, Array | None] = field(default_factory=dict)


# Kept beside the problem and not on it, so that pickling and copying see a plain CVXPY problem.
_memories: WeakKeyDictionary[cp.Problem, _Memory] = WeakKeyDictionary()


@own_threads()
def solve(problem: cp.Problem, solver: object = None, **given: Any) -> float:
    began = time.perf_counter()
    options = parse_options(given)
    if solver is not None:
        warn(f'solver={solver!r} has no effect with method="{METHOD_NAME}".')
    memory = _memories.setdefault(problem, _Memory())
    program = memory.compiler.compile(problem)
    start = _start(program, options, memory)
    compilation_time = time.perf_counter() - began
    if options.verbose:
        _log_compilation(program, compilation_time)
    with Session(options, program.sign, bool(program.constraints.dualized)) as session:
        multipliers = memory.multipliers if options.warm_start and options.start is None else None
        program, solution = _solve_in_domains(problem, program, session, memory, start, multipliers)
    model, verdict, factor = program.model, solution.verdict, solution.factor
    values: dict[int, Array | None] = {}
    duals: dict[int, Array | float | None] = {}
    memory.factor = memory.multipliers = None
    if solution.stop not in (Stop.INFEASIBLE, Stop.UNBOUNDED):
        values = variable_values(program.cone, factor)
        if np.isfinite(verdict.lowest):
            duals = dual_values(program, verdict.slope, verdict.lowest, problem)
        memory.factor, factor = factor, program.cone.coning.to_user(factor)
        memory.multipliers = verdict.slope[model.smooth.size :].copy()
    memory.values = values
    result = session.result(solution, factor.copy(), verdict.trace_bound < model.trace.bound)
    store(problem, result, values, duals, compilation_time, session.run.elapsed())
    if any(value is None for value in [*values.values(), *duals.values()]):
        warn(
            f"A dense matrix of this size takes more than {DENSE_BYTES / 1e9:g} GB, so X.value and "
            "the PSD dual stay None. Use Result.factor: problem.solver_stats.extra_stats.factor "
            "is Y with X = Y Y^H."
        )
    session.conclude(result, solution)
    return cast(float, problem.value)


def _start(program: Program, options: Options, memory: _Memory) -> Array | None:
    cone = program.cone
    if options.start is not None:
        return cone.coning.from_user(
            checked_start(options.start, cone.layout.n, cone.layout.is_complex)
        )
    if not options.warm_start:
        return None
    is_untouched = all(
        variable.value is memory.values.get(variable.id) for variable in cone.primary
    )
    return memory.factor if is_untouched and memory.factor is not None else start_from_values(cone)


def _solve_in_domains(
    problem: cp.Problem,
    program: Program,
    session: Session,
    memory: _Memory,
    start: Array | None,
    multipliers: Array | None,
) -> tuple[Program, Solution]:
    """An atom's hidden constraint, as x ≥ 0 in x³, is added only if the answer violates it."""
    enforced: tuple[Guard, ...] = ()
    while True:
        solution = session.solve(program.model, start, multipliers, program.cone.coning.tidied)
        if solution.stop not in (Stop.CONVERGED, Stop.STALLED, Stop.UNBOUNDED, Stop.TRACE_GROWS):
            return program, solution
        known = {id(guard.argument) for guard in enforced}
        violated = program.objective.violated_guards(solution.verdict.measurements)
        if not (new := tuple(guard for guard in violated if id(guard.argument) not in known)):
            return program, solution
        enforced, multipliers = enforced + new, None
        start = solution.factor if solution.stop == Stop.CONVERGED else None
        program = memory.compiler.compile(problem, enforced)


def _log_compilation(program: Program, duration: float) -> None:
    heading(f"CVXFW ({METHOD_NAME})", rule="=")
    heading("Compilation")
    for label, text in describe_domain(program):
        say(f"{label.capitalize()}: {text}")
    say(f"Operator: {program.model.operator.describe()}")
    say(f"Finished problem compilation (took {duration:.3e} seconds).")
