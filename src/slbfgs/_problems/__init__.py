"""The kinds of problem. Each folder has a public description, and its objective during a fit.

They may import `_data` and the layers below it, but neither each other nor `_methods`.
"""
