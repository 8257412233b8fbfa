"""Dense, CSR and coded rows behind one interface. It may import the modules of `_kernels`."""
