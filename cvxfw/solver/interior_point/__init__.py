"""A primal-dual interior-point method, for models whose constraints resist the factor.

`program.py` states the model as a cone program, and `steps.py` follows its central path. Each step
solves the system of `newton.py`, in whichever of three forms `forms.py` finds cheapest.
"""
