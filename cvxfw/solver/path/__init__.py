"""Newton steps on the dense matrix along the central path, for small models that resist the factor.

On the factor, uneven weights and large penalties make a narrow and curved valley. In X itself the
problem is convex, and these steps do not depend on its scaling at all.
"""
