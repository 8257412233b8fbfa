"""The command line: `slbfgs fit`, `predict` and `bench`. It may import any layer below it."""
