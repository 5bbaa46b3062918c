from psomh._core.target import Target

class Gathered(Target):
    def __init__(self, source: object, dim: int, offset: float) -> None: ...
