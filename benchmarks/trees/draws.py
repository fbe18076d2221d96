"""Random choices and data, and the names under which a growing model keeps them."""

from typing import Any

import numpy as np

from benchmarks.trees.model import Model, dense, names

Shape = tuple[int, ...]

#: Models from these seeds on have idioms that the compiler rewrites, or else a loose box.
FIRST_WITH_IDIOMS, FIRST_WITH_BOX = 1000, 5000


class Draws:
    """Every method draws from one generator, so the order of the calls fixes a seed's model."""

    def __init__(self, seed: list[int]) -> None:
        self.rng, self.scope, self.model = np.random.default_rng(seed), names(), Model()
        self.variables, self.matrices, self.shared = [], [], []
        self.is_complex, self.has_idioms = (
            self.chance(0.25),
            FIRST_WITH_IDIOMS <= seed[0] < FIRST_WITH_BOX,
        )
        self.has_box = seed[0] >= FIRST_WITH_BOX

    def chance(self, p: float) -> bool:
        return self.rng.random() < p

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def between(self, low: int, high: int) -> int:
        return int(self.rng.integers(low, high + 1))

    def get(self, text: str) -> Any:
        return eval(text, self.scope)

    def at(self, text: str) -> np.ndarray:
        return dense(self.get(text).value)

    def name(self, letter: str, text: str) -> str:
        name = f"{letter}{len(self.model.lines)}_"
        self.model.lines.append(f"{name} = {text}")
        exec(self.model.lines[-1], self.scope)
        return name

    def literal(self, value: Any, may_vary: bool = True, **attributes: bool) -> str:
        value = np.asarray(value)
        text = f"({value.item()!r})" if value.ndim == 0 else f"np.array({value.tolist()})"
        if may_vary and self.chance(0.12):
            more = "".join(f", {key}=True" for key in attributes)
            return self.name("p", f"parameter({text}{more})")
        if may_vary and value.ndim == 2 and self.chance(0.1):
            return self.name("c", f"cp.Constant(sp.{self.pick('csr', 'csc', 'coo')}_array({text}))")
        return text if value.ndim == 0 else self.name("c", text)

    def numbers(self, shape: Shape, is_complex: bool = False) -> np.ndarray:
        style = self.pick("normal", "normal", "normal", "whole", "holes")
        value = np.round(self.rng.normal(size=shape), 1)
        if style == "whole":
            value = self.rng.integers(-2, 3, size=shape) * 1.0
        if style == "holes" and shape:
            value = value * (self.rng.random(shape) < 0.6)
        return value + 1j * self.numbers(shape) if is_complex else value + 0.0

    def data(self, shape: Shape) -> str:
        return self.literal(self.numbers(shape, self.is_complex and self.chance(0.4)))

    def weights(self, shape: Shape) -> str:
        value = np.round(self.rng.uniform(0.2, 2, size=shape), 1)
        if shape and self.chance(0.25):
            value = value * (self.rng.random(shape) < 0.7)
        return self.literal(value, nonneg=True)

    def definite(self, n: int, is_complex: bool = False, rank: int | None = None) -> np.ndarray:
        root = self.numbers((n, rank or n), is_complex)
        return np.round(root @ root.conj().T / 2 + (0 if rank else 0.5 * np.eye(n)), 6)
