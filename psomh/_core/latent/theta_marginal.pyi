from psomh._core.latent.batched_normal import BatchedNormal
from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._core.target import Target
from psomh._core.wide_target import WideTarget

class HeldLikelihood(Target):
    def __init__(self, rows: RowLikelihood, value: float) -> None: ...

class ThetaMarginal(WideTarget):
    conditional: ConditionalNormal
    batched: BatchedNormal | None
    likelihood: Target
    cost: float
    def __init__(self, conditional: ConditionalNormal, likelihood: Target) -> None: ...
