"""The package's own errors and warnings."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class PsomhWarning(UserWarning):
    """The base of every warning that psomh gives."""


class ConvergenceWarning(PsomhWarning):
    """A result cannot be trusted. The message gives the cause."""


class NotApplicableError(ValueError):
    """The method or check does not apply to this model. The message says why."""


class ModeError(RuntimeError):
    """No proper posterior mode was found. The message names the parameters at fault."""


def warn(message: str, category: type[PsomhWarning] = PsomhWarning) -> None:
    """Warn at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
