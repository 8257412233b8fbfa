"""Batch gradients and Hessian products for each kind of problem. It may import `rows`."""
