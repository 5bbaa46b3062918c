"""The one kernel that runs every compiled `Move`, whether it follows a gradient or not."""

from contextlib import nullcontext
from functools import partial

import numpy as np

from psomh._core.stream import Stream
from psomh._typing import Values
from psomh.posterior import Posterior
from psomh.results.sampler_report import SamplerReport
from psomh.runtime.driver import DrawBlock
from psomh.sampling.adaptation.tuned_chain import TunedChain
from psomh.sampling.adaptation.tuning_log import course_of_tuning
from psomh.sampling.sampler import Kernel


class ChainSetup:
    """How a method begins its chains on one model, and what it adds to their report.

    A checkpoint refers to a setup's attributes, and copies whatever else a chain holds.
    """

    posterior: Posterior
    warmup: int
    block = Kernel.block
    overflows = False
    """Whether overflow and NaN are routine for the method, so that NumPy should not warn."""

    def new_chain(self, number: int, stream: Stream) -> TunedChain:
        raise NotImplementedError

    def review(self, report: SamplerReport, chains: list[TunedChain], stats: Values) -> None:
        """Add the statistics and problems that concern all chains together."""


class MoveKernel(Kernel[TunedChain]):
    def __init__(self, setup: ChainSetup) -> None:
        self.setup, self.posterior = setup, setup.posterior
        self.warmup, self.block = setup.warmup, setup.block
        self.float_errors = partial(np.errstate, all="ignore") if setup.overflows else nullcontext

    def start(self, chain: int, stream: Stream) -> TunedChain:
        with self.float_errors():
            return self.setup.new_chain(chain, stream)

    def warm(self, state: TunedChain, stream: Stream) -> int:
        with self.float_errors():
            if iterations := state.warm(stream):
                state.log.note(iterations, state.warmup, state.summary)
        return iterations

    def advance(self, state: TunedChain, count: int, stream: Stream, proposals: None) -> DrawBlock:
        with self.float_errors():
            return state.draw(count, stream)

    def report(self, states: list[TunedChain], stats: Values) -> SamplerReport:
        report = super().report(states, stats)
        summaries = [state.summary() for state in states]
        report.stats |= {name: np.stack([s[name] for s in summaries]) for name in summaries[0]}
        if course := course_of_tuning([state.log for state in states]):
            report.stats["adaptation"] = course
        problems = [problem for state in states for problem in state.tuned.problems()]
        report.problems += {(p.kind, p.parameters): p for p in problems}.values()
        with self.float_errors():
            self.setup.review(report, states, stats)
        return report
