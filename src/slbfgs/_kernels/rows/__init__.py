"""Dense and CSR rows behind one narrow interface. It may import the modules of `_kernels`."""
