"""Sweeps of coordinate ascent on the dual. It may import `rows`."""
