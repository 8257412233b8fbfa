"""All Cython and C but the inner loop, and the threads that they run on.

It may import `_support` alone.
"""
