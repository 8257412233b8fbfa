"""A linear model's rows, and passes over them: in memory, in memory maps, in Dask, in files.

A `Table` is checked rows in one place, and a `Dataset` is one or more tables. During a fit a
`DataTerm` sums the loss over a dataset. It may import `losses`, `_interface` and the layers below.
"""
