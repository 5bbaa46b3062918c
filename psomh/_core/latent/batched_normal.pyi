from psomh._core.latent.conditional_normal import ConditionalNormal

class BatchedNormal:
    conditional: ConditionalNormal
    cost: float
    def __init__(self, conditional: ConditionalNormal) -> None: ...

def batched_normal(conditional: ConditionalNormal) -> BatchedNormal | None: ...
