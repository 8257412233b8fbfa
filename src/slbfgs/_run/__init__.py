"""One call of `minimize` or `path`: its arguments, the loop over epochs, the result, checkpoints.

It may import everything but the front ends, and is the one place where methods meet problems.
"""
