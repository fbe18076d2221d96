"""Natural units for X."""

from dataclasses import replace

import numpy as np

from cvxfw.model.model import Model
from cvxfw.reductions.congruence import trace_congruence


def equilibrated(model: Model) -> Model:
    total = model.trace.bound if model.trace.is_stated else 1.0
    scales = np.full(model.n, ((total or 1.0) / model.n) ** 0.5)
    return replace(model, units=trace_congruence(model).expand_scales(scales))
