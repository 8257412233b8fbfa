"""The two-loop recursion, and H0 as an operator. It may import the modules of `_kernels`."""
