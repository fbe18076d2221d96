"""Algorithm 1 with steps left out, as in the paper's experiments, or with one added."""

import numpy as np

from cvxfw.records import Step
from cvxfw.solver import algorithm1 as paper
from cvxfw.solver.moves import Move, Smoothness, best
from cvxfw.solver.rivals import line_to, mixed
from cvxfw.spectrum.gradient import Gradient

#: The steps of Algorithm 1 that each variant keeps beside the Frank-Wolfe step.
VARIANTS = {
    "nodrop": {Step.AWAY, Step.PAIRWISE},
    "away": {Step.AWAY},
    "det": {Step.DROP, Step.AWAY, Step.PAIRWISE},
    "noaway": {Step.DROP, Step.PAIRWISE},
    "fw": set(),
}
#: Growth looks at this many directions at least, and takes those with this share of the fall.
_LEAST_GROWTH, _LEAST_SHARE = 8, 0.05
#: Refinement follows, so that the line search may be rough.
_ROUGH = 1e-2


def variant(
    name: str, G: Gradient, beta: Smoothness, rng: np.random.Generator
) -> tuple[Move, Smoothness]:
    kept = VARIANTS[name]
    if not kept:
        return paper.frank_wolfe_step(G, beta)
    away = paper.away_direction(G)
    if Step.DROP in kept and (drop := paper.drop_step(away)) is not None:
        return drop, beta
    move, beta = paper.frank_wolfe_step(G, beta)
    if Step.AWAY in kept:
        move = best(move, paper.away_step(away, beta))
    if Step.PAIRWISE in kept:
        u_minus = away.v_minus if name == "det" else paper.random_direction(G.point.iterate, rng)
        pairwise, beta = paper.pairwise_step(G, u_minus, beta)
        move = best(move, pairwise)
    return move, beta


def growth(G: Gradient) -> Move | None:
    """A Frank-Wolfe step to every direction outside the image that descends, up to a doubling.

    Without it, the rank could climb only by one for each refinement.
    """
    point, rank = G.point, G.point.iterate.rank
    if rank >= point.objective.n - 1:
        return None
    values, vectors = G.lowest_outside(max(rank, _LEAST_GROWTH))
    falls = point.level - values
    chosen = falls > _LEAST_SHARE * falls.max(initial=0.0)
    if chosen.sum() < 2:
        return None
    vertex = vectors[:, chosen] * np.sqrt(falls[chosen] / falls[chosen].sum())
    step, change = line_to(point, vertex).minimise(1.0, _ROUGH)
    return Move(Step.BLOCK, change, vertex.shape[1], lambda: mixed(point, vertex, step))
