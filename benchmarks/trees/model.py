"""A model kept as Python source, so that it can be printed, shrunk and built many times."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def dense(value: Any) -> np.ndarray:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def parameter(value: Any, **attributes: bool) -> cp.Parameter:
    return cp.Parameter(np.shape(value), value=value, complex=np.iscomplexobj(value), **attributes)


def names() -> dict[str, Any]:
    return {"cp": cp, "np": np, "sp": sp, "parameter": parameter}


@dataclass
class Model:
    """`anchor` is a point of each variable, and `box` a loose bound on the plain ones, or 0."""

    lines: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    constraints: list[str] = field(default_factory=list)
    maximize: bool = False
    anchor: dict[str, np.ndarray] = field(default_factory=dict)
    box: float = 0.0

    def source(self) -> str:
        body = " + ".join(self.terms) or "0"
        goal = f"cp.Maximize(-({body}))" if self.maximize else f"cp.Minimize({body})"
        text = (
            f"problem = cp.Problem({goal}, [\n"
            + "".join(f"    {c},\n" for c in self.constraints)
            + "])"
        )
        for line in reversed(self.lines):
            if line.split(" = ")[0] in text:
                text = f"{line}\n{text}"
        return text

    def script(self) -> str:
        """The source with its imports, to be run from the root of the repository."""
        imports = "import cvxpy as cp\nimport numpy as np\nimport scipy.sparse as sp\n"
        box = f"# Each real variable named 'plain' also gets a box of ±{self.box:.0e}.\n"
        imports += f"from {__name__} import parameter\n\n"
        return imports + (box if self.box else "") + self.source()

    def build(self, is_anchored: bool = False) -> cp.Problem:
        scope = names()
        exec(self.source(), scope)
        for name in self.anchor.keys() & scope.keys() if is_anchored else ():
            scope[name].value = self.anchor[name]
        return scope["problem"]

    def boxed(self) -> cp.Problem:
        problem = self.build()
        plain = [
            v
            for v in problem.variables()
            if self.box and not v.is_complex() and v.name() == "plain"
        ]
        return cp.Problem(
            problem.objective,
            problem.constraints + [c for v in plain for c in (v <= self.box, v >= -self.box)],
        )
