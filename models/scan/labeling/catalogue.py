"""The labeling schemes that a sidecar can name."""

from __future__ import annotations

import inspect
import re
from typing import Any

from ..registry import Registry
from .base import Labeling
from .continuous import Continuous, PseudoContinuous
from .pulsed import Pulsed
from .velocity_selective import VelocitySelective

_REQUIRED = ("name", "description", "default_efficiency", "input_decay", "typical_att")


def _is_complete(scheme: Any) -> bool:
    """Decide whether this is a subclass of ``Labeling`` that defines all that has no default."""
    is_subclass = inspect.isclass(scheme) and issubclass(scheme, Labeling)
    return is_subclass and not inspect.isabstract(scheme) and all(hasattr(scheme, name) for name in _REQUIRED)


SCHEMES: Registry[type[Labeling]] = Registry(
    "labeling scheme",
    "aslflow.labeling",
    [PseudoContinuous, Continuous, Pulsed, VelocitySelective],
    normalize=lambda name: re.sub(r"[\W_]", "", name).upper(),
    is_valid=_is_complete,
)


def register_labeling(scheme: type[Labeling]) -> type[Labeling]:
    """Make a labeling scheme of your own known by its ``name``. This can be used as a class decorator.

    To make it known to the command line too, declare it as an entry point of the group ``aslflow.labeling``.

    Parameters
    ----------
    scheme
        A subclass of ``Labeling``.

    Returns
    -------
    type
        The argument.

    Raises
    ------
    UsageError
        If the class is incomplete, or another scheme has its name.
    """
    return SCHEMES.register(scheme)
