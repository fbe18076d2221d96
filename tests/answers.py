"""Compares our answers to the test models between two versions of CVXPY.

CVXPY 1.9.0's own solves get some of these models wrong, and so cannot be the reference.
`python -m tests.answers FILE` writes the answers to a new file, or checks them against an old one.
"""

import json
import sys
from math import isclose
from pathlib import Path

import numpy as np

from tests import composite_models, models
from tests.helpers import solve


def answers():
    found = {}
    for name, build in (models.MODELS | composite_models.MODELS).items():
        result = solve(build(np.random.default_rng(0)))
        found[name] = result.status, result.value, result.tolerance
    return found


def differences(known, found):
    assert known.keys() == found.keys()
    return [
        f"{name}: {found[name]}, but it was {known[name]}"
        for name, (status, value, tolerance) in known.items()
        if found[name][0] != status or not isclose(found[name][1], value, abs_tol=2 * tolerance)
    ]


if __name__ == "__main__":
    file = Path(sys.argv[1])
    if not file.exists():
        file.write_text(json.dumps(answers()))
    elif wrong := differences(json.loads(file.read_text()), answers()):
        sys.exit("\n".join(wrong))
