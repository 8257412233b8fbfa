"""Where methods and problems meet: the objective, its optional abilities, H0, and the budget.

It may import `_core`, `_kernels` and `_support`.
"""
