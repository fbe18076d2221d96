"""What the compiler recognised, in words."""

from dataclasses import dataclass

import cvxpy as cp

from cvxfw.compiler.affine.builder import FormBuilder
from cvxfw.compiler.affine.lowering import lower
from cvxfw.compiler.constants import Constants
from cvxfw.compiler.naming import describe
from cvxfw.compiler.objective.smoothness import Smoothness
from cvxfw.compiler.program import Program

_MOST_LISTED = 3


@dataclass(frozen=True)
class TermSummary:
    name: str
    smoothness: str
    operator: str


def describe_domain(program: Program) -> list[tuple[str, str]]:
    """Labelled facts about the cone, the trace and the further constraints."""
    cone, constraints = program.cone, program.constraints
    layout, trace = cone.layout, constraints.trace.trace
    names = " + i ".join(variable.name() for variable in cone.primary)
    kind = (
        f"{'Hermitian' if layout.is_complex else 'real symmetric'} PSD, {layout.n:,} × {layout.n:,}"
    )
    bound = f"{'=' if trace.is_equality else '<='} {trace.bound:.6g}"
    if not trace.is_stated:
        bound = "not bounded; the solver searches for a bound that is not active"
    elif constraints.trace.is_implied:
        bound += ", implied by the constraints"
    if trace.congruence is not None:
        bound += ", weighted by a positive definite matrix"
    facts = [("domain", cone.coning.describe(names, kind)), ("trace", bound)]
    if len(constraints.kept):
        rows = f"{len(constraints.kept):,} affine rows on {constraints.operator.describe()}"
        facts.append(("constraints", f"{rows}, by an augmented Lagrangian"))
    return facts


def describe_terms(program: Program) -> list[TermSummary]:
    """One line for each term. Many terms of one kind, as from a loop, share a line."""
    groups: dict[tuple[type, Smoothness], list[cp.Expression]] = {}
    for node, smoothness in program.atoms.atoms.values():
        groups.setdefault((type(node), smoothness), []).append(node)
    summaries = []
    for (_, smoothness), nodes in groups.items():
        for shared in [nodes] if len(nodes) > _MOST_LISTED else [[node] for node in nodes]:
            more = f" and {len(shared) - 1:,} more like it" if len(shared) > 1 else ""
            name = describe(shared[0]) + more
            summaries.append(TermSummary(name, smoothness.value, _operator_of(shared, program)))
    linear = program.objective.operators[0]
    if linear.size:
        summaries.append(
            TermSummary("the linear part", Smoothness.EVERYWHERE.value, linear.describe())
        )
    return summaries


def _operator_of(nodes: list[cp.Expression], program: Program) -> str:
    builder, pending = FormBuilder(Constants()), nodes
    while pending:
        for arg in (arg for node in pending for arg in node.args if not arg.is_constant()):
            builder.add(arg)
        pending, builder.form.leaves = [node for node, _ in builder.form.leaves], []
    return lower(builder.form, program.cone.layout).describe()
