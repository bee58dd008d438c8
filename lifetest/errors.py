"""Errors and warnings."""

import contextlib
import contextvars
import inspect
import os
import warnings
from collections.abc import Iterator

_PACKAGE = os.path.dirname(__file__) + os.sep


class LifetestError(Exception):
    """Base of every error that lifetest raises on purpose."""


class DataError(LifetestError, ValueError):
    """The data or an argument cannot be used. The message names the cause and the fix."""


class EstimationError(LifetestError):
    """The method has no answer for these data."""


class ImproperPosteriorError(LifetestError):
    """The priors leave the posterior without a finite integral."""


class LifetestWarning(UserWarning):
    """Base of every warning that lifetest gives."""


class BoundaryWarning(LifetestWarning):
    """The likelihood is greatest at the edge of the parameter space."""


class AccuracyWarning(LifetestWarning):
    """A result does not exist, has not converged or should not be trusted."""


_Told = list[tuple[type[LifetestWarning], str]]
_collector: contextvars.ContextVar[_Told | None] = contextvars.ContextVar("told", default=None)


@contextlib.contextmanager
def collected() -> Iterator[_Told]:
    """Gathers our warnings instead of giving them. Unlike `catch_warnings`, it is thread-safe."""
    told: _Told = []
    token = _collector.set(told)
    try:
        yield told
    finally:
        _collector.reset(token)


def warn(message: str, category: type[LifetestWarning] = AccuracyWarning) -> None:
    """Warn, pointing at the caller's line rather than at one of ours."""
    if (told := _collector.get()) is not None:
        told.append((category, message))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
