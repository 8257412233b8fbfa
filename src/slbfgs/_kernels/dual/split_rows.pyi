from slbfgs._support.csr import Csr

class SplitRows:
    parts: int
    def __init__(self, matrix: Csr, parts: int) -> None: ...
