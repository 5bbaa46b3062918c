from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._core.target import Target
from psomh._core.wide_target import WideTarget

class WideJoint(WideTarget):
    def __init__(self, joint: Target, rows: RowLikelihood, prior: Target) -> None: ...
