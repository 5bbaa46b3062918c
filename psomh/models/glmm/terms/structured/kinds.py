"""From a call in a formula, or from a saved fit, to its term. Each module is imported on demand."""

from importlib import import_module

from psomh._typing import Saved
from psomh.latent.rows import TermRows
from psomh.models.formula.term_calls import CallColumns, TermCall
from psomh.models.glmm.terms.structured.structured_term import Setting, StructuredTerm
from psomh.runtime import validate

_CLASSES = {
    "smooth": "smooths.SmoothTerm",
    "gp": "processes.ExactProcessTerm",
    "gp basis": "processes.SpectralProcessTerm",
    "mo": "monotonic.MonotonicTerm",
    "rw1": "walks.RandomWalkTerm",
    "rw2": "walks.SecondOrderWalkTerm",
    "seasonal": "walks.SeasonalTerm",
    "ar1": "autoregression.AutoregressiveTerm",
    "ou": "autoregression.OrnsteinUhlenbeckTerm",
    "cs": "toeplitz.CompoundSymmetryTerm",
    "toep": "toeplitz.ToeplitzTerm",
    "icar": "maps.IcarTerm",
    "bym2": "maps.Bym2Term",
    "mm": "membership.MembershipTerm",
}
"""By `kind`, which is the function's name but for the smooths."""


def _class_of(kind: str) -> type[StructuredTerm]:
    module, name = _CLASSES[validate.choice("a term's kind", kind, _CLASSES)].split(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


def learnt_term(call: TermCall, columns: CallColumns, setting: Setting) -> StructuredTerm:
    kind = call.function if call.function in _CLASSES else "smooth"
    with call.blamed():
        return _class_of(kind).learn(call, columns, setting)


def read_structured(saved: Saved, name: str, predictor: int) -> tuple[StructuredTerm, TermRows]:
    """The inverse of `StructuredTerm.saved`."""
    term = _class_of(saved["kind"])(**saved["state"]).named(name, predictor)
    return term, term.read_rows(saved)
