"""What a report says, in order: the verdict, the effects, the estimates, and then the checks."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from psomh._version import __version__
from psomh.cli.flag_wording import with_flags
from psomh.cli.report import effects_section, misfits, page
from psomh.models.glmm.mixed_model import MixedModel
from psomh.results import display
from psomh.results.checks.predictive import replicated_of
from psomh.results.drawing.canvas import tails
from psomh.results.fit import Fit, record_of
from psomh.results.fit_record import FitRecord
from psomh.results.plots import chain_plots, fit_check_plots, interval_plots
from psomh.results.quantities import Quantities
from psomh.runtime import html_text
from psomh.runtime.html_text import paragraph

_MOST_ROWS, _MOST_OPEN_ROWS = 2000, 40
"""A longer table is of more use as a file. One that is longer than the second starts folded."""
_MOST_TERMS, _MOST_PRIORS, _MOST_CHAINS = 4, 6, 3
"""Pictures of each kind."""
_WIDE, _HALF, _THIRD = (5.6, 3.6), (4.8, 3.6), (3.6, 2.3)
"""Inches. Two of either of the first, or three of the last, fill the width of the page."""


def report(fit: Fit, title: str, prob: float) -> str:
    """The whole page. Every interval on it has the probability `prob`."""
    parts = _Sections(fit, record_of(fit), page.Pictures(), prob)
    sections = {
        "Effects": parts.effects(),
        "Estimates": parts.estimates(),
        "Does the model fit the data?": page.attempted("the check against the data", parts.checks),
        "Did the sampling work?": parts.sampling(),
        "The model": parts.model(),
    }
    return page.page(title, parts.opening(), sections)


@dataclass
class _Sections:
    fit: Fit
    record: FitRecord
    pictures: page.Pictures
    prob: float
    _misfits: list[str] = field(default_factory=list)
    """What `checks` has found, for the `opening`, which is therefore written last."""

    @property
    def _percent(self) -> str:
        return f"{100 * self.prob:g}%"

    @property
    def _mixed(self) -> bool:
        return isinstance(self.record.definition, MixedModel)

    def opening(self) -> str:
        record, lines = self.record, repr(self.fit.model).splitlines()
        formulas = [line.partition(": ")[2] for line in lines if line.startswith("Formula")]
        parts = [f"<p><code>{html_text.escaped(text)}</code></p>" for text in formulas]
        parts.append(page.note(display.wrapped(lines[0], 200, 2)[0]))
        if record.ok:
            words = "The computation passed every check, so the numbers below are what this model "
            words += "and these data imply. Whether the model suits the data is another question, "
            words += "which is checked further down."
            parts.append(html_text.callout("good", "Verdict: ok", [words]))
        else:
            heading = "Verdict: NOT OK. The computation failed its checks, so do not rely on any "
            problems = [with_flags(problem.message) for problem in record.problems]
            parts.append(html_text.callout("bad", heading + "number or picture below.", problems))
        if self._misfits:
            heading = "Warning: the model does not fit the data. It failed a predictive check."
            parts.append(html_text.callout("warning", heading, self._misfits))
        if record.cautions:
            heading = "Warning: the data alone do not settle some of these results."
            parts.append(html_text.callout("warning", heading, map(with_flags, record.cautions)))
        words = (
            f"Estimates are medians, with {self._percent} intervals and bands: given the model and "
            f"the data, the quantity has a {self._percent} chance of lying inside. The checks "
            "against the data have other kinds of band, which are explained there."
        )
        return "\n".join([*parts, paragraph(words), self.pictures.apology])

    def effects(self) -> str:
        if not self._mixed:
            return ""
        make = partial(effects_section.effects, self.fit, self.pictures, self.prob)
        return page.attempted("the effects", make)

    def estimates(self) -> str:
        every, plot = self.record.quantities, partial(self.fit.plot, prob=self.prob, inner=None)
        main = every.main()
        parts = [self.pictures.one("The parameters", partial(plot, "caterpillar"))]
        parts.append(self._table(main, "parameters", len(main) <= _MOST_OPEN_ROWS))
        if terms := [*interval_plots.group_terms(self.record)][:_MOST_TERMS]:
            parts.append(page.heading("How the groups differ"))
            parts.append(
                paragraph("Each group's departure from a typical one, on the link's scale.")
            )
            plots = {name: partial(plot, "groups", name) for name in terms}
            parts.append(page.row(self.pictures.one(f"Each {k}", v) for k, v in plots.items()))
        names = {part.name for part in main.parts}
        rest = Quantities([part for part in every.parts if part.name not in names])
        return "\n".join([*parts, self._table(rest, "effects", False) if len(rest) else ""])

    def _table(self, columns: Quantities, what: str, opened: bool) -> str:
        if len(columns) > _MOST_ROWS:
            return page.note(f"For the table of {len(columns):,} {what}, run psomh summary --all.")
        low, high = tails(self.prob)
        levels = {"median": 0.5, f"{100 * low:g}%": low, f"{100 * high:g}%": high}
        found = self.record.summary_table(columns, levels)
        table = {key: found[key] for key in (*levels, "mean", "sd", "ess_bulk", "r_hat")}
        rows = display.cells("parameter", columns.names, table)
        rows[0][-2:] = "effective draws", "R-hat"
        html = html_text.table(rows)
        return html if opened else page.folded(f"The table of {len(columns):,} {what}", html)

    def checks(self) -> str:
        record, plot = self.record, partial(self.fit.plot, prob=self.prob)
        draws = max(fit_check_plots.draws_for(record).count, 2)
        statistics = misfits.statistics_to_check(record)
        check = self.fit.check(prob=self.prob, draws=draws, discrepancies=statistics, seed=0)
        self._misfits = misfits.misfits(check)
        data, apart = replicated_of(check), self.pictures.apart
        words = "The model was used to simulate the data again, many times. If it fits, the real "
        words += f"data look like those replicates. A band holds {self._percent} of them."
        if not (data.binary or data.categories):
            least = "at least" if data.counted else "about"
            words += (
                f" {check.concordance:.0%} of the observations lie inside their own "
                f"{self._percent} predictive intervals; {least} {self._percent} should."
            )
        shown = [] if data.binary else [apart("The data and replicates", check.plot, _WIDE)]
        if fit_check_plots.has_chances(record):
            shown.append(apart("Calibration", partial(plot, "calibration"), _HALF))
            words += " Outcomes should happen as often as was predicted, along the diagonal."
            words += f" The bars there are Wilson's {self._percent} intervals for observed shares."
        elif data.counted:
            shown.append(apart("Rootogram", partial(check.plot, "rootogram"), _WIDE))
            words += " The hanging bars should end within the band around zero."
        else:
            shown.append(apart("Predicted against observed", partial(check.plot, "fitted"), _HALF))
        parts = [paragraph(words), page.row(shown)]
        if self._mixed and (both := apart("Residuals", partial(plot, "residuals"), _HALF, 2)):
            words = "On the first picture, a right model puts each residual within the band "
            words += f"{self._percent} of the time. On the second, "
            parts += [
                paragraph(words + "their quartiles should follow the dashed lines."),
                page.row([both]),
            ]
        return "\n".join(parts)

    def sampling(self) -> str:
        record = self.record
        table = record.summary_table(record.quantities.main().varying(), {})
        words = display.method_line(record) + "."
        if np.isfinite(table["ess_bulk"]).any() and np.isfinite(table["r_hat"]).any():
            least, largest = np.nanmin(table["ess_bulk"]), np.nanmax(table["r_hat"])
            words += (
                f" Each main parameter's draws are worth at least {least:,.0f} independent ones. "
                f"The largest R-hat is {largest:.3f}; it is near 1 when the chains agree."
            )
        if record.ok and record.chains > 1:
            plots = [
                self.pictures.apart(
                    f"Ranks of {name}", partial(self.fit.plot, "rank", name), _THIRD
                )
                for name in chain_plots.slowest(record, None, _MOST_CHAINS)[0].names
            ]
            words += (
                " Chains that agree have level bars, shown here for the slowest parameters."
                * any(plots)
            )
            return paragraph(words) + page.row(plots)
        parts = [paragraph(words), self.pictures.one("The chains", partial(self.fit.plot, "trace"))]
        if not record.ok:
            advice = page.attempted(
                "advice", lambda: f"<pre>{html_text.escaped(self.fit.advice())}</pre>"
            )
            parts.append(page.folded("The likely cause, and what to run next in Python", advice))
        return "\n".join(parts)

    def model(self) -> str:
        settings = self.record.settings
        made = f"Fitted by psomh {settings.get('version', __version__)}"
        made += f" with the seed {settings['seed']}." if "seed" in settings else "."
        lines = repr(self.fit.model).splitlines()
        facts = html_text.description("\n".join(lines))
        parts = [facts if len(lines) <= _MOST_OPEN_ROWS else page.folded("Terms and priors", facts)]
        if self._mixed and not self.pictures.apology:
            names = chain_plots.chosen_columns(self.record, None).first_of_each(_MOST_PRIORS).names
            words = "Where a posterior is much narrower than its prior, the data decide."
            plot = partial(self.fit.plot, "prior", names)
            shown = self.pictures.apart("Prior and posterior", plot, (3.6, 2), len(names))
            parts += [paragraph(words), page.row([shown])]
        return "\n".join([*parts, page.note(made)])
