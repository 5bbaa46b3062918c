"""What failed in a fit, its likely cause, and the line of Python to run next."""

import ast
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._core.diagnostics.effective_size import r_hat
from psomh.models.definition import definition_of
from psomh.results import summary
from psomh.results.diagnostics import verdict
from psomh.results.display import wrapped
from psomh.results.quantities import Quantities, listing
from psomh.runtime.method_table import Method

if TYPE_CHECKING:
    from psomh.results.fit import Fit

Remedy = tuple[str, str]
"""The likely cause, and a line of Python."""

_MOST_GROWTH = 30
"""A run that would have to grow by more than this needs another method."""
_CAUSES = {
    "conditional": "a mistake in a conditional. Compare with a method that uses only the density.",
    "approximate": "the method is approximate, and its bias shows. An exact one has none.",
    "swaps": "the temperatures are too far apart to exchange states.",
    "pareto": (
        "the proposal is too narrow somewhere, as for a skewed posterior or a poorly known "
        "variance, and a chain that gets there stays."
    ),
}


class Advice(str):
    """Text to read. Its `code` is the line to run next, which uses the names `psomh` and `fit`."""

    code = ""
    parameters: tuple[str, ...] = ()
    """The parameters at fault, worst first."""

    def __repr__(self) -> str:
        return str(self)


def advise(fit: "Fit") -> Advice:
    case = _Case(fit)
    if fit.ok:
        return Advice(wrapped(f"The draws passed every check. {case.precision()}"))
    cause, code = next(remedy for rule in _RULES for remedy in rule(case))
    lines = ["What failed:", *(f"- {problem.message}" for problem in fit._problems)]
    if case.parameters:
        lines.append(f"Parameters: {listing(case.parameters, 8)}")
    lines += [f"Likely cause: {cause}", "Run next:"]
    advice = Advice("\n".join([*map(wrapped, lines), f"    {code}"]))
    advice.code, advice.parameters = code, case.parameters
    return advice


@dataclass
class _Case:
    """The facts that the rules go by."""

    fit: "Fit"

    @property
    def kinds(self) -> set[str]:
        return {problem.kind for problem in self.fit._problems} - {"model"}  # that one explains

    @property
    def draws(self) -> int:
        return self.fit._columns.shape[1]

    @property
    def asked(self) -> Method:
        method = self.fit.settings.get("method", self.fit.method)
        return method if isinstance(method, Method) else Method(str(method))

    @property
    def extendable(self) -> bool:
        return self.fit._sampling is not None and self.fit._report.markov

    @cached_property
    def table(self) -> dict[str, Any]:
        return self.fit._table(self.fit._columns, {})

    @cached_property
    def ess(self) -> Any:
        return np.fmin(self.table["ess_bulk"], self.table["ess_tail"])

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """Those that the check named, and then all others that are as bad."""
        named = [name for problem in self.fit._problems for name in problem.parameters]
        if named and self.fit._report.markov:
            needed = verdict.needed_ess(self.fit._columns.shape[0])
            bad = np.flatnonzero((self.ess < needed / 2) | (self.table["r_hat"] > 1.05))
            named += self.fit._columns.take(bad[np.argsort(self.ess[bad])]).names
        return tuple(dict.fromkeys(named))

    def precision(self) -> str:
        least = np.nanmin(self.ess, initial=np.inf)
        if not np.isfinite(least):
            return ""
        return (
            f"The least effective sample size is {least:,.0f}, so Monte Carlo error is about "
            f"{1 / math.sqrt(least):.1%} of a posterior sd. Next, try fit.check()."
        )

    def wanted_draws(self) -> int:
        """Draws per chain that should give twice the ESS needed, to one or two digits."""
        needed = verdict.needed_ess(self.fit._columns.shape[0])
        least = max(np.nanmin(self.ess, initial=needed), 1)
        wanted = max(2 * self.draws * max(needed / least, 1), 1000)
        unit = 10 ** (int(math.log10(wanted)) - 1)
        return unit * math.ceil(wanted / unit)

    def resample(self, method: str | Method, **options: Any) -> str:
        """A call of `sample` like the last one, with another seed."""
        fit = self.fit
        arguments: dict[str, Any] = {"method": method, "draws": max(self.draws, 1000)}
        if (chains := fit._columns.shape[0]) != 4:
            arguments["chains"] = chains
        if len(fit.draws) < len(definition_of(fit.model).variables):
            arguments["keep"] = list(fit.draws)
        arguments |= options | {"seed": (fit.settings.get("seed", 0) + 1) % 10_000}
        spelt = ", ".join(f"{key}={_spelt(value)}" for key, value in arguments.items())
        return f"fit = psomh.sample(fit.model, {spelt})"

    def same_method(self, **changes: Any) -> Method:
        """The method that ran, with the user's settings and `changes`."""
        automatic = self.asked.name == "auto"
        name = self.fit.method if automatic and changes else self.asked.name
        return Method(name, **({} if automatic else self.asked.settings) | changes)

    def longer(self) -> str:
        if self.extendable:
            return f"fit = fit.extend({self.wanted_draws() - self.draws})"
        return self.resample(self.same_method(), draws=self.wanted_draws())


def _spelt(value: Any) -> str:
    if not isinstance(value, Method):
        return repr(value)
    settings = "".join(f", {key}={_setting(key, each)}" for key, each in value.settings.items())
    return f"psomh.Method({value.name!r}{settings})" if settings else repr(value.name)


def _setting(key: str, value: Any) -> str:
    """A setting with no literal, such as a function or an array, is taken from the fit."""
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        return f"fit.settings['method'].settings[{key!r}]"
    return repr(value)


def _overflow(case: _Case) -> Iterator[Remedy]:
    if "nonfinite" in case.kinds:
        yield (
            "a variable overflows, as happens when the posterior is improper. No sampler can mend "
            "that: give the parameters that run away a proper prior. The mode search names them.",
            "print(psomh.find_mode(fit.model))",
        )


def _interrupted(case: _Case) -> Iterator[Remedy]:
    if "interrupted" in case.kinds:
        yield "the run was stopped early.", case.resample(case.asked, draws=max(case.draws, 1000))


def _distant_modes(case: _Case) -> Iterator[Remedy]:
    if "modes" in case.kinds:
        yield (
            "the scales have separate modes, and this method stays in one.",
            case.resample("nested"),
        )


def _too_short(case: _Case) -> Iterator[Remedy]:
    if case.kinds <= {"short", "interrupted"}:
        yield "the run ended with too few draws.", case.longer()


def _particles(case: _Case) -> Iterator[Remedy]:
    if case.fit._report.markov:
        return
    # The sampler's messages name any limit that it ran into.
    messages = " ".join(problem.message for problem in case.fit._problems)
    raised = {
        name: max(5 * case.asked.settings.get(name, 0), least)
        for name, least in (("max_moves", 1000), ("max_steps", 5000))
        if f"raise {name}" in messages
    }
    draws = max(case.draws * (1 if raised else 4), 1000)
    yield (
        "the particles are too few, or moved too little, to follow the posterior.",
        case.resample(case.same_method(**raised), draws=draws),
    )


def _divergences(case: _Case) -> Iterator[Remedy]:
    if "divergences" in case.kinds:
        rate = 0.99 if np.min(case.fit.stats.get("target_rate", 0)) < 0.99 else 0.999
        yield (
            "the posterior curves too sharply somewhere for the step size, as in the neck of a "
            "funnel. If smaller steps do not help, write the model in non-centred form.",
            case.resample(case.same_method(target_rate=rate)),
        )


def _transient(case: _Case) -> Iterator[Remedy]:
    """A drifting start, after which all is well. Sticking would only come back."""
    fit = case.fit
    if fit._report.problems or "stuck" in case.kinds or not case.parameters:
        return
    worst = fit._columns.select(case.parameters[0]).series()
    for start in (case.draws * tenths // 10 for tenths in (1, 2, 3, 5)):
        later = Quantities.of({k: v[:, start:] for k, v in fit.draws.items()}, fit._variables)
        gain = summary.bulk_ess(worst[:, :, start:], None) / summary.bulk_ess(worst, None)
        if gain[0] > 2 and not verdict.check(later, True, fit._threads):
            more = f".extend({start})" if case.extendable else ""
            yield (
                f"the chains had not settled in their first {start} draws.",
                f"fit = fit.discard({start}){more}",
            )


def _modes(case: _Case) -> Iterator[Remedy]:
    """Each chain agrees with itself, and not with the others."""
    if "stuck" in case.kinds or "log_weight" in case.fit.sample_stats:
        return  # a chain that is held in place looks like one in a mode of its own
    apart = np.flatnonzero(case.table["r_hat"] > 1.2)
    if (
        "rhat" not in case.kinds
        or not len(apart)
        or definition_of(case.fit.model).posterior().discrete
    ):
        return
    series = case.fit._columns.take(apart[:20]).series()
    alone = r_hat(summary.split(series.reshape(-1, 1, case.draws)))
    if np.mean(alone < 1.1) >= 0.9:
        yield (
            "the posterior has several modes, and each chain stays in one. Sequential Monte Carlo "
            "weighs them. If they are relabellings of one another, order the parameters instead.",
            case.resample("asmc", draws=2000),
        )


def _slow(case: _Case) -> Iterator[Remedy]:
    # A poor proposal sticks for longer as the run grows, so more of it is a last resort.
    if "log_weight" in case.fit.sample_stats and case.asked.name != "auto":
        return
    explained = {"rhat"} if "ess" in case.kinds and not (case.table["r_hat"] > 1.1).any() else set()
    affordable = case.wanted_draws() <= _MOST_GROWTH * case.draws
    if case.kinds <= {"ess", "short", *explained} and affordable:
        yield "successive draws are much alike, so more of them are needed.", case.longer()


def _cause(case: _Case) -> str:
    fit = case.fit
    if known := [cause for kind, cause in _CAUSES.items() if kind in case.kinds]:
        return known[0]
    if "log_weight" in fit.sample_stats:
        return _CAUSES["pareto"]
    if fit.acceptance_rate < 0.1:
        return f"the steps are too long: only {fit.acceptance_rate:.1%} of them are accepted."
    return "the method moves too slowly through this posterior."


def _other_method(case: _Case) -> Iterator[Remedy]:
    fit, cause = case.fit, _cause(case)
    if case.asked.name != "auto" and fit.method != "nuts":
        yield cause, case.resample("auto")
    elif fit.method != "nuts" and not definition_of(fit.model).posterior().discrete:
        yield cause, case.resample("nuts")
    else:
        warmup = max(2 * (fit.settings.get("warmup") or 0), 2000)
        yield (
            "the warm-up was too short, or the data barely identify these parameters. If a longer "
            "run fails too, tighten their priors, or centre and scale the predictors.",
            case.resample(fit.method, draws=4 * max(case.draws, 500), warmup=warmup),
        )


_RULES: tuple[Callable[[_Case], Iterator[Remedy]], ...] = (
    _interrupted, _overflow, _distant_modes, _too_short, _particles, _modes, _divergences,
    _transient, _slow, _other_method,
)  # fmt: skip
"""The first remedy that any of these offers is the advice."""
