"""What failed in a fit, its likely cause, and the line of Python to run next."""

import ast
import math
import re
from dataclasses import replace

import numpy as np

from psomh._core.diagnostics.effective_size import r_hat
from psomh.results import summary
from psomh.results.diagnostics import verdict
from psomh.results.display import caution_lines, filled
from psomh.results.fit_record import FitRecord
from psomh.runtime.forks import cached_property
from psomh.runtime.method_table import Method
from psomh.runtime.validate import listing

_LEAST_DRAWS = 1000
"""No advice asks for fewer draws per chain than `sample` takes by default."""
_MOST_GROWTH = 30
"""A run that would have to grow by more than this factor needs another method."""
_SETTLED, _APART = 1.1, 1.2
"""R-hats. Slow mixing alone can explain the first; beyond the second, modes are suspected."""
_CAUSES = {
    "conditional": "a mistake in a conditional. Compare with a method that uses only the density.",
    "approximate": "the method is approximate, and its bias shows. An exact one has none.",
    "previous": "an update can be no better than the earlier draws. Fit all the periods afresh.",
    "swaps": "the temperatures are too far apart to exchange states.",
    "pareto": (
        "the proposal is too narrow somewhere, as for a skewed posterior or a poorly known "
        "variance, and a chain that gets there stays."
    ),
}


class Advice(str):
    """Text to read.

    Attributes:
        code: The line to run next, which uses the names `psomh` and `fit`. Empty for a sound fit.
        parameters: The parameters at fault, worst first.
    """

    code = ""
    parameters: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return str(self)


def advise(record: FitRecord) -> Advice:
    cautions = caution_lines(record)
    if record.ok:
        lines = [*cautions, f"The draws passed every check. {_Diagnosis(record).precision()}"]
        return Advice("\n".join(map(filled, lines)))
    failed = [(k, table) for k, table in enumerate(record.by_table()) if not table.ok]
    case = _Diagnosis(failed[0][1] if failed else record)
    cause, code = case.cause_and_code()
    if failed:  # `sample` alone takes the models of all the tables together
        code = code.replace("find_mode(fit.", f"find_mode(fit.tables[{failed[0][0]}].")
        code = re.sub(
            r"fit\.(model\.with_priors\(.*?\)\)\))", r"[one.\1 for one in fit.tables]", code
        )
    lines = [*cautions, "What failed:", *(f"- {problem.message}" for problem in record.problems)]
    if case.parameters:
        lines.append(f"Parameters: {listing(case.parameters, 8)}")
    lines += [f"Likely cause: {cause}", "Run next:"]
    advice = Advice("\n".join([*map(filled, lines), f"    {code}"]))
    advice.code, advice.parameters = code, case.parameters
    return advice


class _Diagnosis:
    """A fit's symptoms, and the rules that lead from them to a remedy."""

    def __init__(self, record: FitRecord) -> None:
        self.record, self.draws = record, record.length
        # A problem of the kind "model" explains the others, and has no remedy of its own.
        self.kinds = record.problem_kinds - {"model"}
        method = record.settings.get("method", record.method)
        self.asked = method if isinstance(method, Method) else Method(str(method))
        self.automatic = self.asked.name == "auto"
        self.extendable = record.live is not None and record.report.markov
        self.independence_sampler = "log_weight" in record.sample_stats
        self.columns = record.quantities.estimated()
        table = record.summary_table(self.columns, {})
        self.ess, self.r_hat = np.fmin(table["ess_bulk"], table["ess_tail"]), table["r_hat"]
        self.needed_ess = verdict.needed_ess(record.chains)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """Those that the check named, and then all others that are as bad."""
        named = [name for problem in self.record.problems for name in problem.parameters]
        if named and self.record.report.markov:
            bad = np.flatnonzero(
                (self.ess < self.needed_ess / 2) | (self.r_hat > verdict.HIGH_R_HAT)
            )
            named += self.columns.take(bad[np.argsort(self.ess[bad])]).names
        return tuple(dict.fromkeys(named))

    def precision(self) -> str:
        if not np.isfinite(least := np.nanmin(self.ess, initial=np.inf)):
            return ""
        which = ".tables[0]" * bool(self.record.table_runs)
        return (
            f"The least effective sample size is {least:,.0f}, so Monte Carlo error is about "
            f"{1 / math.sqrt(least):.1%} of a posterior sd. Next, try fit{which}.check()."
        )

    def cause_and_code(self) -> tuple[str, str]:
        """The likely cause and a line of Python, from the first rule that applies."""
        record, kinds = self.record, self.kinds
        if "interrupted" in kinds:
            return "the run was stopped early.", self._resample(self.asked)
        if "nonfinite" in kinds:
            return (
                "a variable overflows, as happens when the posterior is improper. No sampler can "
                "mend that: give the parameters that run away a proper prior. The mode search "
                "names them.",
                "print(psomh.find_mode(fit.model))",
            )
        if "tail" in kinds:
            return (
                "the data cannot tell a large sd from a huge one, and its prior allows both. Add "
                "any other priors of yours to this one.",
                self._resample("auto").replace(
                    "fit.model", "fit.model.with_priors(psomh.Priors(sd=psomh.HalfNormal(2)))"
                ),
            )
        if "modes" in kinds:
            cause = "the scales have separate modes, and this method stays in one."
            return cause, self._resample("nested")
        if "search" in kinds:
            cause = "the proposals leave out some modes. The search lists those that it can find."
            return cause, "print(psomh.find_mode(fit.model))"
        if "unvisited" in kinds:
            return (
                "the model can take either of two sets of rows for the outliers, and no chain "
                "crosses between them. Check those rows for a mistake. If they are right, "
                "particles that start from the prior can weigh both modes.",
                self._resample(Method("asmc", sequence="tempering"), draws=2 * _LEAST_DRAWS),
            )
        if kinds <= {"short"}:
            return "the run ended with too few draws.", self._longer()
        if not record.report.markov:
            cause = "the particles are too few, or moved too little, to follow the posterior."
            return cause, self._better_particles()
        if self._chains_in_separate_modes():
            return (
                "the posterior has several modes, and each chain stays in one. Sequential Monte "
                "Carlo weighs them. If they are relabellings of one another, order the parameters "
                "instead.",
                self._resample("asmc", draws=2 * _LEAST_DRAWS),
            )
        if "divergences" in kinds:
            rate = 0.99 if np.min(record.report.stats.get("target_rate", 0)) < 0.99 else 0.999
            return (
                "the posterior curves too sharply somewhere for the step size, as in the neck of a "
                "funnel. If smaller steps do not help, write the model in non-centred form.",
                self._resample(self._same_method(target_rate=rate)),
            )
        if start := self._unsettled_start():
            code = f"fit = fit.discard({start})" + (f".extend({start})" if self.extendable else "")
            return f"the chains had not settled in their first {start} draws.", code
        if self._more_draws_would_do():
            return "successive draws are much alike, so more of them are needed.", self._longer()
        if record.method != "nuts" and not (self.automatic and self._has_discrete_parameters()):
            return self._fault_of_method(), self._resample("nuts" if self.automatic else "auto")
        warmup = 2 * max(record.settings.get("warmup") or 0, _LEAST_DRAWS)
        draws = max(4 * self.draws, 2 * _LEAST_DRAWS)
        return (
            "the warm-up was too short, or the data barely identify these parameters. If a longer "
            "run fails too, tighten their priors, or centre and scale the predictors.",
            self._resample(record.method, draws=draws, warmup=warmup),
        )

    def _has_discrete_parameters(self) -> bool:
        return bool(self.record.definition.posterior().discrete)

    def _chains_in_separate_modes(self) -> bool:
        """Whether nine in ten chains agree with themselves, while they disagree with the others."""
        if "stuck" in self.kinds or self.independence_sampler:
            return False  # a chain that is held in place looks like one in a mode of its own
        apart = np.flatnonzero(self.r_hat > _APART)
        if "rhat" not in self.kinds or not len(apart) or self._has_discrete_parameters():
            return False
        chains = self.columns.take(apart[:20]).series().reshape(-1, 1, self.draws)
        return bool(np.mean(r_hat(summary.split(chains)) < _SETTLED) >= 0.9)

    def _unsettled_start(self) -> int:
        """The draws to drop so that the rest pass and the worst ESS doubles; 0 if none would do."""
        record = self.record
        if record.report.problems or "stuck" in self.kinds or not self.parameters:
            return 0  # such faults would come back later in the run
        worst = record.quantities.select(self.parameters[0]).series()
        for start in (self.draws * tenths // 10 for tenths in (1, 2, 3, 5)):
            later = replace(record, draws={k: v[:, start:] for k, v in record.draws.items()})
            gain = summary.bulk_ess(worst[:, :, start:], None) / summary.bulk_ess(worst, None)
            if gain[0] > 2 and verdict.checked(later).ok:
                return start
        return 0

    def _more_draws_would_do(self) -> bool:
        if self.independence_sampler and not self.automatic:
            return False  # a poor proposal sticks for longer as the run grows: try "auto" first
        curable = {"ess", "short"}
        if "ess" in self.kinds and not (self.r_hat > _SETTLED).any():
            curable.add("rhat")
        return self.kinds <= curable and self._wanted_draws() <= _MOST_GROWTH * self.draws

    def _fault_of_method(self) -> str:
        if known := [cause for kind, cause in _CAUSES.items() if kind in self.kinds]:
            return known[0]
        if self.independence_sampler:
            return _CAUSES["pareto"]
        if (rate := self.record.report.acceptance_rate) < 0.1:
            return f"the steps are too long: only {rate:.1%} of them are accepted."
        return "the method moves too slowly through this posterior."

    def _wanted_draws(self) -> int:
        """Draws per chain that should give twice the ESS needed, rounded up to two digits."""
        least = max(np.nanmin(self.ess, initial=self.needed_ess), 1)
        wanted = max(2 * self.draws * max(self.needed_ess / least, 1), _LEAST_DRAWS)
        unit = 10 ** (int(math.log10(wanted)) - 1)
        return unit * math.ceil(wanted / unit)

    def _longer(self) -> str:
        if self.extendable:
            return f"fit = fit.extend({self._wanted_draws() - self.draws})"
        return self._resample(self._same_method(), draws=self._wanted_draws())

    def _better_particles(self) -> str:
        """Raise any limit that the sampler's messages name, or else the number of particles."""
        messages = " ".join(problem.message for problem in self.record.problems)
        raised = {
            name: max(5 * self.asked.settings.get(name, 0), least)
            for name, least in (("max_moves", 1000), ("max_steps", 5000))
            if f"raise {name}" in messages
        }
        draws = max(self.draws * (1 if raised else 4), _LEAST_DRAWS)
        return self._resample(self._same_method(**raised), draws=draws)

    def _same_method(self, **changes: object) -> Method:
        """The method that ran, with the user's settings and `changes`."""
        if self.automatic:
            return Method(self.record.method if changes else "auto", **changes)
        return Method(self.asked.name, **self.asked.settings | changes)

    def _resample(self, method: str | Method, **options: object) -> str:
        """A call of `sample` like the last one, with another seed."""
        record = self.record
        arguments: dict[str, object] = {"method": method, "draws": max(self.draws, _LEAST_DRAWS)}
        if record.chains != 4:
            arguments["chains"] = record.chains
        if len(record.draws) < len(record.definition.variables):
            arguments["keep"] = list(record.draws)
        arguments |= options | {"seed": (record.settings.get("seed", 0) + 1) % 10_000}
        spelt = ", ".join(f"{key}={_as_code(value)}" for key, value in arguments.items())
        return f"fit = psomh.sample(fit.model, {spelt})"


def _as_code(value: object) -> str:
    if not isinstance(value, Method):
        return repr(value)
    settings = "".join(f", {k}={_setting_as_code(k, v)}" for k, v in value.settings.items())
    return f"psomh.Method({value.name!r}{settings})" if settings else repr(value.name)


def _setting_as_code(key: str, value: object) -> str:
    """A setting with no literal, such as a function or an array, is taken from the fit."""
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        return f"fit.settings['method'].settings[{key!r}]"
    return repr(value)
