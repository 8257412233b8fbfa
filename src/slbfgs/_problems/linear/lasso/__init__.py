"""L1 fits on a working set of columns."""
