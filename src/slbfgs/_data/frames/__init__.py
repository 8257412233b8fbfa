"""Data frames: their columns, and the levels of their categories. It may import `_support`."""
