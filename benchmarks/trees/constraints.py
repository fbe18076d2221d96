"""Random constraints that hold at the anchor."""

import numpy as np

from benchmarks.trees.convex import ConvexTrees


class Constraints(ConvexTrees):
    def bounded(self, e: str) -> None:
        value = self.at(e)
        side = np.round((value if self.chance(0.6) else value.max()) + self.pick(0.1, 0.3, 1), 1)
        side = self.literal(side)
        self.model.constraints.append(
            self.pick(
                f"{e} <= {side}", f"{e} <= {side}", f"{side} - {e} >= 0", f"cp.NonNeg({side} - {e})"
            )
        )

    def constraint(self) -> None:
        kind, add = self.rng.random(), self.model.constraints.append
        if kind < 0.2:
            e = self.attempt(lambda: self.affine(3), lambda e: e.size <= 6)
            side = self.literal(np.round(self.at(e), 12) + 0.0)
            add(self.pick(f"{e} == {side}", f"{e} == {side}", f"cp.Zero({side} - {e})"))
        elif kind < 0.42:
            self.bounded(self.pick("{}", "(-{})").format(self.real(self.affine(3))))
        elif kind < 0.68:
            self.bounded(self.convex())
        elif kind < 0.76:
            e = self.convex()
            other = self.fitted(self.real(self.affine(1)), self.broadcastable(self.get(e).shape))
            self.bounded(f"({e} - {other})")
        elif kind < 0.88:
            add(f"{self.hermitian(True)} >> {self.pick(0, 0, 0.01)}")
        elif kind < 0.94:
            shape, axis = (self.between(1, 3), self.between(1, 3)), self.between(0, 1)
            e, t = (
                self.fitted(self.real(self.affine(2)), shape),
                self.fitted(self.real(self.affine(1)), (shape[1 - axis],)),
            )
            room = np.round(np.linalg.norm(self.at(e), axis=axis) - self.at(t) + 0.3, 1)
            add(f"cp.SOC({t} + {self.literal(room)}, {e}, axis={axis})")
        else:
            shape = self.pick((), (2,), (2, 2))
            x, y, z = (self.fitted(self.real(self.affine(1)), shape) for _ in range(3))
            x, y, z = self.positive(x), self.positive(y), self.positive(z)
            if self.chance(0.5):
                room = np.round(
                    self.at(y) * np.exp(self.at(f"{x} / 4") / self.at(y)) - self.at(z) + 0.3, 1
                )
                add(f"cp.ExpCone({x} / 4, {y}, {z} + {self.literal(room)})")
            else:
                room = np.round(self.at(x) ** 0.3 * self.at(y) ** 0.7 * 0.7 - self.at(z), 2)
                add(f"cp.PowCone3D({x}, {y}, {z} + {self.literal(room)}, 0.3)")
