from slbfgs._support.types import Array, Lines

class Elimination:
    pattern: Lines
    core: Array
    steps: int
    entries: int
    def __init__(self, pattern: Lines, is_rare: Array, most_entries: int) -> None: ...
    @property
    def reaches(self) -> Array: ...
