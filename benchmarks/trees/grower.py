"""One model for each seed.

It is grown around an anchor point, which satisfies its constraints and lies in the domain of its
atoms, except in the few models that are made infeasible on purpose.
"""

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np

from benchmarks.trees.idioms import Idioms
from benchmarks.trees.model import Model, dense


class Grower(Idioms):
    def grow(self) -> Model:
        n = self.pick(2, 2, 3, 3, 3, 4, 4, 4, 5, 6, 8)
        self.matrix_variable(n)
        if self.chance(0.2):
            self.matrix_variable(self.pick(n, 2, 3))
        for _ in range(max(self.pick(0, 0, 0, 1, 1, 2), self.has_box)):
            self.plain_variable(min(n, 4))
        for _ in range(self.pick(1, 1, 2) if self.has_idioms else 0):
            self.pick(
                self.loop,
                self.loop,
                self.loop,
                self.long_variable,
                self.block,
                self.block,
                self.batch,
            )()
        for _ in range(self.pick(0, 1, 1, 2) if self.has_idioms else self.pick(1, 1, 2, 2, 3)):
            self.model.terms.append(self.term())
        for _ in range(self.pick(0, 0, 1, 1, 2, 3)):
            self.constraint()
        if self.chance(0.04):
            e = self.convex()
            self.model.constraints.append(
                f"{e} <= {self.literal(np.round(self.at(e) - self.pick(1, 5), 1))}"
            )
        self.model.maximize = self.chance(0.25)
        self.model.box = 10.0 ** self.between(5, 9) if self.has_box else 0.0
        self.model.anchor = {
            name: dense(v.value) for name, v in self.scope.items() if isinstance(v, cp.Variable)
        }
        return self.model


def generate(seed: int) -> Model:
    """The first of the seed's attempts that CVXPY can build, and finds to be DCP."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for retry in range(50):
            with suppress(Exception):
                model = Grower([seed, retry]).grow()
                if model.build().is_dcp():
                    return model
    raise LookupError(f"Seed {seed} gives no model.")
