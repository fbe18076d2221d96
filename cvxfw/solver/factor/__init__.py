"""Burer-Monteiro descent on the factor Y of X = Y Yᴴ, between the iterations of Algorithm 1.

A `residual` is half the gradient in Y, and a curvature is half the second derivative.
"""
