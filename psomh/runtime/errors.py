"""The package's own errors and warnings."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, cast

from psomh._typing import Floats
from psomh.runtime.forks import SharedSetting

TOO_FAR = (ArithmeticError, ValueError)  # a sound Python density may raise these far in the tails
_PACKAGE = str(Path(__file__).parents[1])
_muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


class PsomhWarning(UserWarning):
    """The base of every warning that psomh gives.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=psomh.PsomhWarning):
        ...     fit = psomh.sample(psomh.GLMM([1, 2, 4], np.ones(3)), draws=5, seed=1)
    """


class ConvergenceWarning(PsomhWarning):
    """A result cannot be trusted. The message gives the cause.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=psomh.ConvergenceWarning):
        ...     psomh.sample(psomh.GLMM([1, 2, 4], np.ones(3)), draws=5, seed=1)
        Traceback (most recent call last):
        psomh.runtime.errors.ConvergenceWarning: The draws ... cannot be trusted. ...
    """


class NotApplicableError(ValueError):
    """The method or check does not apply to this model. The message says why.

    Example:
        >>> psomh.sample(psomh.Model(lambda x: -x * x, {"x": psomh.Real()}), method="ibis")
        Traceback (most recent call last):
        psomh.runtime.errors.NotApplicableError: particles cannot start from the prior: ...
    """


class ModeError(RuntimeError):
    """No proper posterior mode was found. The message names the parameters at fault.

    Example:
        >>> psomh.find_mode(psomh.Model(lambda x: x, {"x": psomh.Real()}), seed=1)
        Traceback (most recent call last):
        psomh.runtime.errors.ModeError: ...
    """


@contextmanager
def muted(category: type[PsomhWarning]) -> Iterator[None]:
    """Drop our warnings of `category` in this thread. `catch_warnings` would affect every one."""
    token = _muted.set((*_muted.get(), category))
    try:
        yield
    finally:
        _muted.reset(token)


class FunnelError(ModeError):
    """There is no mode because the density rises down a funnel, though its mass may be finite."""

    mouth: tuple[Floats, Floats]
    """A point at the funnel's mouth, and a square root of the covariance there."""


def ignoring_warnings_of(module: str, leaked: str | None = None) -> SharedSetting:
    """A filter of another package's warnings, which any number of threads may hold at once.

    `catch_warnings` restores the whole list of filters, and so undoes or revives the changes of
    other threads. If the package uses that itself, `leaked` names the class that it filters.
    """

    def add_filter() -> Callable[[], None]:
        before = list(warnings.filters)
        warnings.filterwarnings("ignore", module=module)
        ours = warnings.filters[0]

        def undo() -> None:
            filters = cast(list[Any], warnings.filters)
            for each in list(filters):
                if each not in before and (each == ours or each[2].__name__ == leaked):
                    filters.remove(each)

        return undo

    return SharedSetting(add_filter)


def warn(message: str, category: type[PsomhWarning] = PsomhWarning) -> None:
    """Warn at the first line outside this package."""
    if issubclass(category, _muted.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
