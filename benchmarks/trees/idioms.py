"""Slacks, outliers, block matrices and batches, which the compiler rewrites."""

from typing import Any

import numpy as np

from benchmarks.trees.loops import Loops


class Idioms(Loops):
    def fresh(self, value: Any, attribute: str = "") -> str:
        x = self.name("v", f"cp.Variable({np.shape(value)}, {attribute})")
        self.get(x).value = value
        return x

    def long_variable(self) -> None:
        shape = self.pick((16,), (17,), (4, 4), (6, 3), (16, 1))
        first, second = (self.fitted(self.real(self.affine(2)), shape) for _ in range(2))
        first, a = f"({first} - {self.literal(self.numbers(shape))})", self.pick(1, 1, 2, 0.5)
        if self.chance(0.5):
            is_signed = self.chance(0.3)
            second = (
                "0"
                if is_signed
                else self.pick(
                    "0", f"-{first}", second, self.literal(self.numbers(self.broadcastable(shape)))
                )
            )
            s = self.fresh(
                np.maximum(np.abs(self.at(first)) / a, np.abs(self.at(f"{second} + 0 * {first}")))
                + 0.1,
                f"nonneg={is_signed}",
            )
            self.model.constraints.append(
                self.pick(
                    f"{a} * {s} >= {first}",
                    f"{first} - {s} * {a} <= 0",
                    f"cp.NonNeg({s} / {1 / a} - {first})",
                )
            )
            self.model.constraints += [] if is_signed else [f"{s} >= {second}"]
            self.model.terms.append(
                self.pick(
                    f"cp.sum({s})",
                    f"cp.mean({s})",
                    f"cp.sum(cp.multiply({self.weights(self.broadcastable(shape))}, {s}))",
                )
            )
        else:
            s = self.fresh(np.zeros(shape))
            r = self.pick(f"{first} - {a} * {s}", f"{s} * {a} + {first}", f"-({s} - {first})")
            square = self.pick(
                f"cp.sum_squares({r})",
                f"cp.sum(cp.square({r}))",
                f"cp.norm({r}, 'fro') ** 2",
                f"cp.quad_over_lin({r}, 2)",
            )
            self.model.terms.append(
                f"{self.weights(())} * {square} + {self.weights(())} * "
                + self.pick(f"cp.norm1({s})", f"cp.sum(cp.abs({s}))")
            )
        if self.chance(0.3):
            self.variables += [s] * 3

    def block(self) -> None:
        P = self.hermitian(True)
        n, k = self.get(P).shape[0], self.between(1, 2)
        is_complex = self.get(P).is_complex() and self.chance(0.7)
        if self.chance(0.6):
            shape = self.pick((n, k), (n, k), (k, n), (n * k,))
            x = self.fresh(self.numbers(shape, is_complex), f"complex={is_complex}")
            self.variables.append(x)
            self.model.terms.append(f"cp.sum_squares({x} - {self.literal(self.numbers(shape))})")
            B = f"{x}.T" if shape == (k, n) and self.chance(0.7) else self.fitted(x, (n, k))
        else:
            B = self.fitted(self.affine(2), (n, k))
        corner = self.at(B).conj().T @ np.linalg.solve(self.at(P), self.at(B))
        top = float(np.ceil(np.linalg.eigvalsh(corner)[-1] + 0.3))
        kind = self.pick("constant", "scalar", "matrix", "matrix")
        T = f"{top} * np.eye({k})"
        if kind != "constant":
            attribute = (
                ""
                if kind == "scalar"
                else self.pick("symmetric=True", "PSD=True", "diag=True", *[""] * (k == 1))
            )
            t = self.fresh(top if kind == "scalar" else top * np.eye(k), attribute)
            T = f"{t} * np.eye({k})" if kind == "scalar" else t
            T = f"cp.reshape({t}, (1, 1), order='F')" if kind == "scalar" and k == 1 else T
            self.model.terms.append(f"cp.trace({T})")
            self.variables.append(t)
        whole = self.pick(
            f"cp.bmat([[{P}, {B}], [{B}.H, {T}]])", f"cp.bmat([[{T}, {B}.H], [{B}, {P}]])"
        )
        self.model.constraints.append(
            self.pick(
                f"{whole} >> 0",
                f"{whole} >> 0",
                f"-{whole} << 0",
                f"{whole} >> 0.01 * np.eye({n + k})",
            )
        )

    def batch(self) -> None:
        n, k = self.between(2, 3), self.between(1, 3)
        attribute = self.pick("PSD=True", "symmetric=True")
        X = self.fresh(np.array([self.definite(n) for _ in range(k)]), attribute)
        self.model.constraints += (
            []
            if attribute == "PSD=True"
            else [self.pick(f"{X} >> 0", f"*[{X}[j] >> 0 for j in range({k})]")]
        )
        self.model.constraints.append(
            self.pick("cp.sum({0}, axis=0) == {1}", "cp.sum({0}, axis=0) << {1}").format(
                X, self.literal(self.at(X).sum(axis=0))
            )
        )
        self.variables += [X, X]
        self.matrices.append(f"{X}[{k - 1}]")
