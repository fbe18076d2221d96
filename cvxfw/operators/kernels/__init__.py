"""Compiled loops over the data. Importing a file of this folder imports Numba, which takes time.

Each pass measures a few rows, takes the loss's slope there, and adds their part of the gradient's
product with the factor, while those rows are still in the cache.
"""
