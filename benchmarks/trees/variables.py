"""Random variables, each with its attributes, its anchor and something that bounds it."""

import numpy as np

from benchmarks.trees.constraints import Constraints


class Variables(Constraints):
    def matrix_variable(self, n: int) -> None:
        is_complex = self.is_complex and self.chance(0.8)
        value, constraints = self.definite(n, is_complex) / 2, self.model.constraints
        kind = self.pick("psd", "psd", "cone", "cone", "shift", "nsd", "tied", "both")
        plain = "hermitian=True" if is_complex else "symmetric=True"
        if is_complex and kind in ("psd", "nsd"):
            kind = "cone"
        attribute = {"psd": "PSD=True", "nsd": "NSD=True", "tied": f"complex={is_complex}"}.get(
            kind, plain
        )
        X = self.name("X", f"cp.Variable(({n}, {n}), {attribute})")
        self.get(X).value = -value if kind == "nsd" else value
        positive = f"(-{X})" if kind == "nsd" else X
        if kind == "tied":
            constraints.append(f"{X} == {X}.{'H' if is_complex else 'T'}")
        if kind in ("cone", "tied", "both"):
            constraints.append(
                self.pick(f"{X} >> 0", f"{X} >> 0", f"0 << {X}", f"2 * {X} >> 0", f"{X}.T >> 0")
            )
        if kind == "shift":
            constraints.append(
                f"{X} >> {self.literal(np.round(value - self.definite(n, is_complex), 6))}"
            )
        if kind == "both":
            constraints.append(
                f"{X} << {self.literal(np.round(value + self.definite(n, is_complex), 6))}"
            )
        trace = f"cp.real(cp.trace({positive}))" if is_complex else f"cp.trace({positive})"
        bound = self.pick(
            "==", "==", "<=", "<=", "weighted", "diagonal", "penalty", "square", "none"
        )
        if bound == "weighted":
            trace = self.real(
                f"cp.trace({self.literal(self.definite(n, is_complex))} @ {positive})"
            )
            bound = self.pick("==", "<=")
        if bound in ("==", "<="):
            constraints.append(
                f"{trace} {bound} {self.literal(np.round(self.at(trace) + (bound == '<='), 9))}"
            )
        elif bound == "diagonal":
            constraints.append(f"cp.diag({X}) == {self.literal(np.diag(self.at(X)).real)}")
        elif bound == "penalty":
            self.model.terms.append(f"{self.between(1, 9)} * {trace}")
        elif bound == "square":
            self.model.terms.append(f"cp.sum_squares({X} - {self.data((n, n))})")
        self.variables += [X, X]
        self.matrices.append(positive)

    def plain_variable(self, n: int) -> None:
        k = self.pick(n, n, self.between(1, 5))
        shape = self.pick((), (k,), (k,), (k, 1), (1, k), (n, k), (n, n), (2, k, 2))
        kind = self.pick(
            "free",
            "free",
            "nonneg",
            "nonpos",
            "bounds",
            "half",
            "symmetric",
            "diag",
            "sparsity",
            "complex",
        )
        if kind in ("symmetric", "diag", "sparsity"):
            shape = (n, n)
        value, attribute = self.numbers(shape), ""
        if kind in ("nonneg", "nonpos"):
            value, attribute = (
                (np.abs(value) + 0.1) * (1 if kind == "nonneg" else -1),
                f"{kind}=True",
            )
        elif kind in ("bounds", "half"):
            low, high = (self.literal(np.round(v, 1), False) for v in (value - 0.5, value + 1))
            if self.chance(0.4):
                low, high = (
                    repr(float(np.round(v, 1))) for v in (np.min(value) - 0.3, np.max(value) + 0.3)
                )
            pair = (
                (low, high)
                if kind == "bounds"
                else self.pick((low, "None"), ("None", high), (low, "np.inf"))
            )
            attribute = f"bounds=[{pair[0]}, {pair[1]}]"
        elif kind == "symmetric":
            value = self.numbers(shape, self.is_complex)
            value, attribute = (
                value + value.conj().T,
                "hermitian=True" if self.is_complex else "symmetric=True",
            )
        elif kind == "diag":
            value, attribute = np.diag(np.diag(value)), "diag=True"
        elif kind == "sparsity":
            mask = self.rng.random(shape) < 0.5
            mask[0, -1] = True
            value, attribute = (
                value * mask,
                f"sparsity={tuple(i.tolist() for i in np.nonzero(mask))}",
            )
        elif kind == "complex" and self.is_complex:
            value, attribute = self.numbers(shape, True), "complex=True"
            if self.chance(0.2):
                value, attribute = 1j * value.imag, "imag=True"
        x = self.name("v", f"cp.Variable({shape}, 'plain', {attribute})")
        self.get(x).value = value
        self.variables.append(x)
        flat, how = f"cp.vec({x}, order='F')", self.rng.random()
        if how < 0.3:
            self.model.terms.append(f"cp.sum_squares({x} - {self.literal(self.numbers(shape))})")
        elif how < 0.45:
            self.model.terms.append(f"{self.between(1, 5)} * cp.norm1({flat})")
        elif how < 0.75:
            self.bounded(
                self.pick(
                    f"cp.norm({flat})",
                    f"cp.abs({x})",
                    f"cp.sum_squares({x})",
                    f"cp.norm_inf({flat})",
                )
            )
        elif how < 0.85 and kind == "free":
            other = self.fitted(self.real(self.affine(2)), shape)
            gap = self.literal(np.round(self.at(f"{x} - {other}"), 12))
            self.model.constraints.append(f"{x} == {other} + {gap}")
