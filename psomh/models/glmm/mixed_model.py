"""A mixed model as the package sees it, and the one way in which it is built."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.data_scales import ColumnMoments, ResponseScale
from psomh.latent.design import row_log_likelihoods
from psomh.latent.family_parameters import FamilyParameter
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.layout import Layout
from psomh.latent.observations import RowSums
from psomh.latent.quadratic import Quadratic
from psomh.latent.quadratic_search import fit_quadratic
from psomh.latent.scale_mixtures import correction, placed_mixtures
from psomh.latent.shrunk_posterior import shrunk_posterior
from psomh.latent.stand_in import StandIn
from psomh.latent.term import Term
from psomh.models.definition import ModelDefinition
from psomh.models.glmm.cautions import cautions
from psomh.models.glmm.data_warnings import data_warnings
from psomh.models.glmm.families import censoring
from psomh.models.glmm.prediction import checked_times, predicted
from psomh.models.glmm.prior_conflict import Estimates
from psomh.models.glmm.saved_source import SavedPriors, same_scales, saved_entries
from psomh.models.glmm.specification import RowStore, Specification
from psomh.models.glmm.stated_arguments import saved_arguments
from psomh.models.glmm.terms.fixed_term import FixedTerm
from psomh.models.glmm.terms.shrunk_term import for_engine
from psomh.posterior import Posterior, Variable
from psomh.priors import Priors, ScalePrior, every_prior, for_predictor, is_named
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property
from psomh.runtime.state_pickling import without_cache
from psomh.runtime.threads import serial_blas, with_serial_blas

if TYPE_CHECKING:
    from psomh.latent.row_integrals import RowIntegrals
    from psomh.models.formula.formula_design import FormulaDesign


@with_serial_blas
def build_model(parts: Specification, priors: Priors | SavedPriors | None) -> "MixedModel":
    """Give the parts their priors. Arrays, formulas, partitions and saved fits all come here."""
    if isinstance(priors, SavedPriors):
        return MixedModel(parts, *priors.restore(parts))
    if not parts.store.count():
        raise ValueError("the data are empty: y has no rows")
    if not (surveys := parts.store.surveys):
        raise ValueError("the weights or the trials are all zero, which leaves no data")
    summaries = {key: np.array([s.response[key] for s in surveys]) for key in surveys[0].response}
    moments = [parts.store.moments(term) for term in parts.terms]
    parts = replace(parts, family=parts.family.fitted_to(summaries, parts.store.total))
    return _with_priors(parts, parts.family.response_scale(summaries), moments, priors)


def _with_priors(
    parts: Specification, response: ResponseScale, moments: Sequence[ColumnMoments],
    priors: Priors | None,
) -> "MixedModel":  # fmt: skip
    if not isinstance(priors, Priors | None):
        raise TypeError(f"priors must be a psomh.Priors, not {priors!r}")
    priors, family = priors or Priors(), parts.family
    predictors = range(len(family.predictors))
    scales = [family.predictor_scale(k, response) for k in predictors]
    given = [for_predictor(priors, family.suffix(k), k in family.mean_suffixes) for k in predictors]
    terms = [
        term.with_prior(scales[term.predictor], own, given[term.predictor])
        for term, own in zip(parts.terms, moments, strict=True)
    ]
    chosen = [each.choose_prior(priors, response) for each in parts.family.parameters]
    for parameter, prior in zip(parts.family.parameters, chosen, strict=True):
        if parameter.lower and not prior.form.mass_above(parameter.lower) > 0:
            raise ValueError(
                f"{parameter.name} must be above {parameter.lower:g}, where its prior "
                f"{prior.prior} has no weight"
            )
    model = MixedModel(parts, terms, chosen, priors)
    _check_keys(model.parts, priors)
    return model


def prior_keys(parts: Specification, of_mean: bool = False) -> dict[str, list[str]]:
    """For each argument of `Priors` that applies to the model, the keys that it may have.

    With `of_mean`, only those that one prior for all would cover.
    """
    keys: dict[str, list[str]] = {}
    shared = parts.family.mean_suffixes
    owners: list[tuple[Term | FamilyParameter, str | None]] = [
        (term, shared.get(term.predictor))
        for term in parts.terms
        if term.predictor in shared or not of_mean
    ]
    owners += [(each, None) for each in parts.family.parameters]
    for owner, suffix in owners:
        for argument, own in owner.prior_keys().items():
            if of_mean and argument in ("sd", "variance"):  # a term's key covers its columns'
                own = [key for key in own if not key.startswith(f"{own[0]}[")]
            for_every_category = [key.removesuffix(suffix) for key in own] if suffix else []
            own = for_every_category + own * (not (suffix and of_mean))
            keys[argument] = list(dict.fromkeys([*keys.get(argument, []), *own]))
    return keys


def _check_keys(parts: Specification, priors: Priors) -> None:
    """Refuse entries that match nothing."""
    keys = prior_keys(parts)
    for argument, given in vars(priors).items():
        for key in given if isinstance(given, Mapping) else ():
            if not keys.get(argument):
                raise ValueError(f"Priors({argument}=) names {key!r}, but no term takes that prior")
            validate.choice(f"each key of Priors({argument}=)", key, keys[argument])
    named = Counter(name + term.suffix for term in parts.coefficients for name in term.names)
    for key in (key for key, count in named.items() if count > 1):
        if is_named(priors.coef, key) or is_named(priors.slopes, key):
            raise ValueError(
                f"the prior for {key!r} would go to two predictors: rename that column"
            )
    if priors.shape is not None and "shape" not in keys:
        if parts.family.options.dispersion:
            raise ValueError(
                "Priors(shape=) was given, but dispersion= takes the place of the shape. Its "
                "priors go by name, as in Priors(coef=) with the key 'Intercept_dispersion'."
            )
        family = parts.family.name
        raise ValueError(f"Priors(shape=) was given, but the {family} family has no shape")


class MixedModel(ModelDefinition):
    """`parts`, whose terms have their priors, and a prior for each of the family's parameters."""

    thread_safe = quick_to_refit = True

    def __init__(
        self, parts: Specification, terms: Sequence[Term], parameter_priors: Sequence[ScalePrior],
        given: Priors | None = None,
    ) -> None:  # fmt: skip
        self.given = given
        """The priors as the user gave them, or None if they were read from a file."""
        coefficients = tuple(term for term in terms if isinstance(term, FixedTerm))
        self.parts = replace(
            parts, coefficients=coefficients, others=tuple(terms[len(coefficients) :])
        )
        self.more_kinds = parts.family.predictors[len(parts.family.mean_suffixes) :]
        self.more_kinds += ("survival",) * parts.family.has_survival
        self.categories = parts.family.category_axis()
        self.may_give_no_mean = parts.family.link.bounded
        self.family, self.terms, self.parameter_priors = parts.family, terms, parameter_priors

    def __getstate__(self) -> dict[str, object]:
        return without_cache(self)

    def __repr__(self) -> str:
        store, design = self.parts.store, self.parts.design
        if store.description is not None:
            return store.description
        head = f"GLMM: {self.family.describe()}, {store.count():,} rows"
        lines = [head] if design is None else [head, str(design)]
        lines += [f"Term {term.name}: {text}" for term in self.terms if (text := term.describe())]
        priors = self._prior_lines().items()
        width = max(len(name) for name, _ in priors)
        return "\n".join([*lines, "Priors:", *(f"  {k:<{width}} ~ {v}" for k, v in priors)])

    def _prior_lines(self) -> dict[str, str]:
        lines = {k: v for term in self.terms for k, v in term.describe_prior().items()}
        priors = list(self.parameter_priors)
        return lines | self.family.under(priors).describe_priors(priors)

    def with_priors(self, priors: Priors | None) -> "MixedModel":
        self.row_count()  # refuses a saved model without its rows, which could not be fitted
        if self.given is None and self.parts.store.surveys:  # the saved scales may be outdated
            return build_model(self.parts, priors)
        moments = [term.moments for term in self.terms]
        return _with_priors(self.parts, self.parts.fixed.response, moments, priors)

    def with_rows(self, new: object) -> "MixedModel":
        from psomh.models.glmm.new_rows import more_rows

        return self.with_store(more_rows(self.parts, new))

    def with_held_out_rows(self, new: object) -> "MixedModel":
        from psomh.models.glmm.new_rows import more_rows

        return self.with_store(more_rows(self.parts, new, unseen=True))

    def with_store(self, store: RowStore) -> "MixedModel":
        parts = replace(self.parts, store=store)
        return MixedModel(parts, self.terms, self.parameter_priors, self.given)

    def with_saved_priors(self, saved: Saved) -> "MixedModel | None":
        if self.given is None or saved["kind"] != "glmm" or not same_scales(self.parts, saved):
            return None
        restored = build_model(self.parts, SavedPriors(saved))
        ours, theirs = self._prior_lines(), restored._prior_lines()  # noqa: SLF001
        for prior in map(str, every_prior(self.given)):
            labels = [k for k, text in ours.items() if text.startswith(prior)]
            if not all(theirs.get(label, "").startswith(prior) for label in labels):
                return None
        return restored

    def full_formula(self) -> "FormulaDesign | None":
        design = self.parts.design
        return (
            design if design and {*design.term_names} == self.parts.others_by_name.keys() else None
        )

    def saved(self) -> Saved:
        stated = saved_arguments(self.parts.stated, self.given)
        return {**saved_entries(self.parts, self.parameter_priors), "stated": stated}

    @cached_property
    def variables(self) -> dict[str, Variable]:  # type: ignore[override]
        """The terms' own, with the family's parameters ahead of the random effects."""
        found = {name: each for term in self.terms for name, each in term.variables().items()}
        effects = {t.variable: found.pop(t.variable) for t in self.terms if found[t.variable].minor}
        found |= self.family.variables() | effects
        for name, element, _ in self._layout.constants.elements:
            found[name] = replace(found[name], fixed=(*found[name].fixed, element))
        return found

    def fixed_quantities(self) -> list[str]:
        return self._layout.pinned_names

    def _layout_of(self, terms: Sequence[Term]) -> Layout:
        response, rows = self.parts.fixed.response, self.parts.fixed.moments.count
        family = self.family.under(self.parameter_priors)
        family = family.scaled_to(response, rows / sum(term.size for term in terms))
        return Layout(family, [for_engine(term) for term in terms], self.parameter_priors, response)

    @cached_property
    def _layout(self) -> Layout:
        return self._layout_of(self.terms)

    @cached_property
    @with_serial_blas
    def _fitted(self) -> tuple[RowSums, Quadratic]:
        if self._stand_in is not None:
            return self._stand_in.data, self._stand_in.quadratic
        sums = self.parts.store.sums(self._layout)
        return sums, fit_quadratic(sums)

    def _sums_of(self, terms: Sequence[Term]) -> RowSums:
        return self.parts.store.sums(self._layout_of(terms))

    @cached_property
    @with_serial_blas
    def _stand_in(self) -> StandIn | None:
        return StandIn(self._layout, self._sums_of) if placed_mixtures(self._layout) else None

    def posterior(self) -> Posterior:
        natural = (
            shrunk_posterior(self._stand_in) if self._stand_in else LatentPosterior(*self._fitted)
        )
        smooth = self._layout.has_joint_mode and not (self.family.kinked or natural.kinked)
        return natural if smooth else natural.without_funnels()

    def data_warnings(self) -> list[str]:
        return list(data_warnings(self.parts)) if len(self.parts.store.held) else []

    def cautions(self) -> list[str]:
        return self._cautions

    @cached_property
    def _cautions(self) -> list[str]:
        by_default = (
            None if self.given == Priors() else cache(lambda: self.with_priors(None).estimates())
        )
        if self._stand_in and not self._stand_in.same_coordinates:
            by_default = None  # its stand-in is too unlike the model to judge the scales by
        with serial_blas():
            return list(cautions(self.parts, self.parameter_priors, self.estimates(), by_default))

    def estimates(self) -> Estimates:
        data, quadratic = self._fitted
        return Estimates(data.layout, quadratic, self.parts.fixed.normal_part)

    def observed(self) -> Floats:
        return self.parts.store.rows().y

    def response_name(self) -> str:
        return self.parts.design.response_name if self.parts.design else super().response_name()

    def trials(self) -> Floats | None:
        return self.parts.store.rows().trials if self.family.binary else None

    def censoring(self) -> Values:
        codes = censoring.censoring_codes(rows := self.parts.store.rows())
        ends = np.where(codes == censoring.INTERVAL, rows.additions.get("upper", 0), 0)
        return {"censoring": codes, "upper end in cens()": ends}

    def point_masses(self) -> NDArray[np.bool_] | None:
        return self.family.point_masses(self.parts.store.rows())

    def discrete_response(self) -> bool:
        return self.family.discrete

    def row_count(self) -> int:
        return self.parts.store.count()

    def weights(self) -> Floats:
        return self.parts.store.rows().weights

    def unweighted(self, rows: Ints) -> "MixedModel":
        taken = replace(self.parts.store.rows().take(rows), weights=np.ones(len(rows)))
        return self.with_store(RowStore(taken))

    def log_likelihood(self, values: Values, rows: slice) -> Floats:
        part = self.parts.store.rows().take(rows)
        return row_log_likelihoods(self.family, self.terms, part, values)

    def total_log_likelihood(self, values: Values) -> Floats:
        try:
            return super().total_log_likelihood(values)
        except NotApplicableError:  # the rows are partitioned, and only their sum can be had
            posterior = self.posterior().natural()
            likelihood = posterior.likelihood(slice(None))
            points = posterior.locate(values, np.random.default_rng(0))
            return likelihood.log_density(points) + likelihood.offset

    def held_out_log_likelihood(
        self, values: Values, rows: slice, rng: np.random.Generator
    ) -> Floats:
        from psomh.models.glmm.held_out_rows import marginal_log_likelihood

        return marginal_log_likelihood(self.parts, self.parts.store.rows().take(rows), values, rng)

    def redrawn_log_likelihoods(
        self, values: Values, fitted: Floats, rows: Ints, rng: np.random.Generator
    ) -> Iterator[Floats]:
        from psomh.models.glmm.held_out_rows import redrawn_log_likelihoods

        return redrawn_log_likelihoods(self.parts, values, fitted, rows, rng)

    def left_to_prior(self, held: Floats) -> NDArray[np.bool_]:
        from psomh.models.glmm.held_out_rows import left_to_prior

        return left_to_prior(self.parts, held)

    def row_index(self) -> Any:
        table = self.parts.store.table
        return self.parts.store.index if table is None else table.pandas_index()

    def row_integrals(self, values: Values, fitted: Floats) -> "RowIntegrals | None":
        from psomh.models.glmm.held_out_rows import row_integrals

        return row_integrals(self.parts, self._layout, values, fitted)

    def without(self, held: Floats) -> "MixedModel":
        rows = self.parts.store.rows()
        return self.with_store(RowStore(replace(rows, weights=rows.weights - held)))

    def groupings(self) -> dict[str, Ints]:
        from psomh.models.glmm.held_out_rows import groupings

        return groupings(self.parts)

    def data_column(self, name: str) -> NDArray[Any]:
        from psomh.models.glmm.held_out_rows import table_labels

        table = self.parts.store.table
        return super().data_column(name) if table is None else table_labels(table, name)

    def simulate(self, values: Values, rows: slice, rng: np.random.Generator) -> Floats:
        part = self.parts.store.rows().take(rows)
        drawn = predicted(self.parts, part, values, "response", rng)
        if "censoring" in part.additions:
            return censoring.recensored(drawn, part, self.parts.store.rows(), rng)
        return drawn

    def in_range(self, values: Values) -> NDArray[np.bool_]:
        """A covariance is built from its sds and correlations, which hides faults in either."""
        inside = super().in_range(values)
        for name, x in values.items():
            if name.startswith("sd_"):
                inside &= (x >= 0).reshape(len(x), -1).all(axis=1)
            elif self.variables[name].symmetric:
                inside &= np.isclose(np.einsum("...ii->...i", x), 1).all(axis=1)
        return inside

    def log_prior(self, values: Values) -> Floats:
        layout = self._layout_of([term.uncollapsed() for term in self.terms])
        if not placed_mixtures(layout):
            return layout.log_prior(values)
        factor, points = correction(layout), layout.locate(values, None)
        return layout.log_prior(values) + factor.log_density(points) + factor.offset

    def sample_prior(self, count: int, rng: np.random.Generator) -> Values:
        return self._layout.record(self._layout.sample_prior(count, rng), rng)

    def predict(
        self, values: Values, new: object, kind: str, rng: np.random.Generator, **options: Any
    ) -> Floats:
        from psomh.models.glmm.new_rows import rows_to_predict

        times = checked_times(kind, options.pop("times", None))
        rows = rows_to_predict(self.parts, new, kind, **options)
        return predicted(self.parts, rows, values, kind, rng, warns=True, times=times)
