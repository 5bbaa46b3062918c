"""What a sampler says of its own run."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Problem:
    """One reason not to trust a fit."""

    kind: str
    """A short key that advice is chosen by, such as "rhat", "stuck" or "divergences"."""
    message: str
    parameters: tuple[str, ...] = ()


@dataclass
class SamplerReport:
    """The part of a fit that only its sampler can supply."""

    acceptance_rate: float
    stats: dict[str, Any] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    markov: bool = True
    """Whether the draws form chains, so that R-hat and autocorrelations apply."""
