"""`FiniteSum`: a user's function as an objective, known only by its values and gradients.

It may import `_data` and the layers below it.
"""
