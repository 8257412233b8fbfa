"""`MatrixCompletion`: its objective, spectral start and block preconditioners.

It may import `_data` and the layers below it.
"""
