from psomh._core.target import Target

class DelegatedTarget(Target):
    def __init__(self, source: object, dim: int, offset: float) -> None: ...
