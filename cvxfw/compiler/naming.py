"""Short names of expressions, close to how people write them, for messages."""

import cvxpy as cp

_LONGEST, _MOST_ARGUMENTS, _DEEPEST = 160, 5, 12
_INFIX = {
    "AddExpression": " + ",
    "MulExpression": " @ ",
    "multiply": " * ",
    "DivExpression": " / ",
    "Equality": " == ",
    "Inequality": " <= ",
}
_SPELLINGS = {
    "Ratios": "quad_over_lin",
    **dict.fromkeys(("diag_mat", "diag_vec"), "diag"),
    **{name: name.lower() for name in ("Sum", "Trace", "Hstack", "Vstack", "Concatenate")},
    **dict.fromkeys(("GeoMean", "GeoMeanApprox"), "geo_mean"),
    "HuberAtom": "huber",
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
}


def describe(expression: cp.Expression) -> str:
    """An array shows as its shape, such as <30×5>, and a long text loses its middle."""
    text = _text(expression, _DEEPEST)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 45]} ... {text[-40:]}"


def _text(node: cp.Expression, depth: int) -> str:
    kind = type(node).__name__
    if isinstance(node, cp.Constant):
        return f"<{'×'.join(map(str, node.shape))}>" if node.shape else f"{node.value.item():g}"
    if not node.args:
        return str(node.name())
    if not depth:
        return "..."
    if kind == "Measurement":
        return f"{node.data.name}({_text(node.operand, depth - 1)})"
    texts = [_text(arg, depth - 1) for arg in node.args[:_MOST_ARGUMENTS]]
    texts += ["..."] * (len(node.args) > _MOST_ARGUMENTS)
    if kind in _INFIX:
        if kind not in ("AddExpression", "Equality", "Inequality"):
            texts = [_grouped(arg, text) for arg, text in zip(node.args, texts, strict=False)]
        return _INFIX[kind].join(texts).replace(" + -", " - ")
    first = _grouped(node.args[0], texts[0])
    if kind in ("index", "special_index"):
        key = str(node).rpartition("[")[2] if kind == "index" and not node.args[0].args else "...]"
        return f"{first}[{key}"
    if kind in ("Power", "PowerApprox"):
        return f"{first} ** {_text(node.p, 1)}"
    if kind in ("Pnorm", "PnormApprox"):
        return f"norm({texts[0]}, {float(node.p):g})"
    if kind == "quad_over_lin" and texts[1] == "1":
        return f"sum_squares({texts[0]})"
    wrapped = {
        "NegExpression": f"-{first}",
        "transpose": f"{first}.T",
        "Promote": first,
        "broadcast_to": first,
        "PSD": f"{texts[0].removesuffix(' - 0')} >> 0",
    }
    return wrapped.get(kind) or f"{_SPELLINGS.get(kind, kind)}({', '.join(texts)})"


def _grouped(node: cp.Expression, text: str) -> str:
    return f"({text})" if type(node).__name__ == "AddExpression" else text
