"""`LinearModel`: its objective, strategy, preconditioners and duality gap.

It may import `_data` and the layers below it.
"""
