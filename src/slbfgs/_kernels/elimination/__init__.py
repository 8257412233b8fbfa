"""A sparse Hessian: its rare columns' rows, the order to eliminate them in, and its factor."""
