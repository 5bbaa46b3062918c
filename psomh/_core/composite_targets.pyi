from psomh._core.target import Target

class ProductTarget(Target):
    def __init__(self, first: Target, second: Target) -> None: ...

class IncreasingTarget(Target):
    def __init__(self, inner: Target, first: int, size: int, density: bool) -> None: ...
