"""Argument checks, limits on cores and memory, and types. It imports no other part of slbfgs."""
