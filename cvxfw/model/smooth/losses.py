"""Losses: functions of one real number, which atoms such as `huber` and `log` apply to each entry.

`terms.Separable` sums a loss over rows of the measurements, and `spectral.SpectralSum` sums it over
eigenvalues. A loss may be concave, as `Log` is. Its weight in the sum is then negative.

To add one, subclass `Loss` and provide three methods, each of which works entry by entry:

- `value` is the definition, in `autograd.numpy`. It must be NaN or infinite outside the domain. The
  certificate differentiates it with autograd.
- `derivative` and `curvature` are the first and second derivative, in NumPy. The inner loops use
  them, since tracing costs more than a small problem's arithmetic.

Override the class attributes whose defaults are wrong for it. If it has parameters, make it a
frozen dataclass, because the compiler merges equal losses into one term. Then enter the atom in
`compiler/objective/rules.py`, and list the loss in `tests/model/test_derivatives.py`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
from scipy.special import expit

from cvxfw.arrays import Array, Traced
from cvxfw.operators import fusion

_TINY = 1e-300


@dataclass(frozen=True)
class Loss(ABC):
    """A smooth convex or concave function of one real number."""

    #: Whether the curvature is constant.
    is_quadratic = False
    #: Its code in the compiled kernels, which evaluate a few losses during their pass over the
    #: data. With OTHER, NumPy evaluates it.
    kind = fusion.OTHER
    #: Whether it is a *misfit*: its least value is 0, and is taken at 0.
    is_misfit = False
    #: The size of argument at which the loss changes its character, such as 1 for eˣ, or 0 if it
    #: has none. It serves as the size of the row's constant where that is smaller. A misfit keeps
    #: 0, since its threshold may be far above any argument that occurs.
    natural_size = 0.0
    #: See `asymptotes`. The default suits a loss that grows faster than |x| on both sides.
    _asymptotes = (-np.inf, np.inf)

    @abstractmethod
    def value(self, x: Traced) -> Traced: ...

    @abstractmethod
    def derivative(self, x: Array) -> Array: ...

    @abstractmethod
    def curvature(self, x: Array) -> Array: ...

    @property
    def asymptotes(self) -> tuple[float, float]:
        """The limits of the derivative as x → −∞ and x → +∞, or NaN where the domain ends first.

        The test for an unbounded problem uses them.
        """
        return self._asymptotes

    def __call__(self, x: Traced) -> Traced:
        return self.value(x)


class Identity(Loss):
    """x, the loss of a linear term."""

    kind = fusion.LINEAR
    _asymptotes = (1.0, 1.0)
    is_quadratic = True

    def value(self, x: Traced) -> Traced:
        return x

    def derivative(self, x: Array) -> Array:
        return np.ones_like(x)

    def curvature(self, x: Array) -> Array:
        return np.zeros_like(x)


class Square(Loss):
    kind = fusion.SQUARE
    is_quadratic = is_misfit = True

    def value(self, x: Traced) -> Traced:
        return x * x

    def derivative(self, x: Array) -> Array:
        return x + x

    def curvature(self, x: Array) -> Array:
        return np.full_like(x, 2.0)


@dataclass(frozen=True)
class Huber(Loss):
    """CVXPY's Huber function: x² for |x| ≤ M, and 2 M |x| − M² beyond, with M the `threshold`."""

    threshold: float
    kind = fusion.HUBER
    is_misfit = True

    @property
    def asymptotes(self) -> tuple[float, float]:
        return -2 * self.threshold, 2 * self.threshold

    def value(self, x: Traced) -> Traced:
        clipped = anp.clip(x, -self.threshold, self.threshold)
        return clipped * (2 * x - clipped)

    def derivative(self, x: Array) -> Array:
        return 2 * np.clip(x, -self.threshold, self.threshold)

    def curvature(self, x: Array) -> Array:
        return 2.0 * (np.abs(x) <= self.threshold)


@dataclass(frozen=True)
class AbsPower(Loss):
    """|x|^p for p ≥ 1."""

    p: float
    is_misfit = True

    def value(self, x: Traced) -> Traced:
        return anp.abs(x) ** self.p

    def derivative(self, x: Array) -> Array:
        return self.p * np.sign(x) * np.abs(x) ** (self.p - 1)

    def curvature(self, x: Array) -> Array:
        # For p < 2 the curvature is infinite at zero. The floor keeps it finite.
        return self.p * (self.p - 1) * np.maximum(np.abs(x), 1e-16) ** (self.p - 2)


class HingePower(AbsPower):
    """max(x, 0)^p for p ≥ 1, which also extends CVXPY's x^p smoothly beyond x ≥ 0."""

    _asymptotes = (0.0, np.inf)

    def value(self, x: Traced) -> Traced:
        return anp.where(x <= 0, 0.0, super().value(x))

    def derivative(self, x: Array) -> Array:
        return super().derivative(np.maximum(x, 0))

    def curvature(self, x: Array) -> Array:
        return super().curvature(x) * (x > 0)


@dataclass(frozen=True)
class InteriorPower(Loss):
    """x^p on x > 0, for p < 1."""

    p: float
    _asymptotes = (np.nan, 0.0)

    def value(self, x: Traced) -> Traced:
        # At zero the derivative is infinite, which puts the point outside the domain.
        return anp.where(x > 0, anp.abs(x) ** self.p, np.nan)

    def derivative(self, x: Array) -> Array:
        return self.p * x ** (self.p - 1)

    def curvature(self, x: Array) -> Array:
        return self.p * (self.p - 1) * x ** (self.p - 2)


@dataclass(frozen=True)
class Log(Loss):
    """log(x + shift)."""

    shift: float = 0.0
    kind = fusion.LOG
    _asymptotes = (np.nan, 0.0)

    def value(self, x: Traced) -> Traced:
        return anp.log1p(x + (self.shift - 1)) if self.shift else anp.log(x)

    def derivative(self, x: Array) -> Array:
        return 1 / (x + self.shift if self.shift else x)

    def curvature(self, x: Array) -> Array:
        return -(self.derivative(x) ** 2)


class Entropy(Loss):
    """−x log x on x ≥ 0. The derivatives are infinite at 0, so tiny x are raised to a floor."""

    _asymptotes = (np.nan, -np.inf)

    def value(self, x: Traced) -> Traced:
        return anp.where(x >= 0, -x * anp.log(anp.maximum(x, _TINY)), np.nan)

    def derivative(self, x: Array) -> Array:
        return -1 - np.log(np.maximum(x, _TINY))

    def curvature(self, x: Array) -> Array:
        return -1 / np.maximum(x, 1e-100)


class Exp(Loss):
    natural_size, _asymptotes = 1.0, (0.0, np.inf)

    def value(self, x: Traced) -> Traced:
        return anp.exp(x)

    derivative = curvature = value


class XExp(Loss):
    """x eˣ, continued below zero by the convex x + x²."""

    natural_size = 1.0

    def value(self, x: Traced) -> Traced:
        return anp.where(x >= 0, x * anp.exp(x), x + x * x)

    def derivative(self, x: Array) -> Array:
        return np.where(x >= 0, (1 + x) * np.exp(x), 1 + 2 * x)

    def curvature(self, x: Array) -> Array:
        return np.where(x >= 0, (2 + x) * np.exp(x), 2.0)


class Logistic(Loss):
    """log(1 + eˣ)."""

    kind = fusion.LOGISTIC
    natural_size, _asymptotes = 1.0, (0.0, 1.0)

    def value(self, x: Traced) -> Traced:
        return anp.logaddexp(0, x)

    def derivative(self, x: Array) -> Array:
        return np.asarray(expit(x))

    def curvature(self, x: Array) -> Array:
        return np.asarray(expit(x) * expit(-x))
