"""Arterial spin labeling MRI: design a protocol, simulate it, quantify it, report."""

import os

from .errors import AslflowError, InputError, UsageError
from .messages import Message

__version__ = "0.3.0"
__all__ = ["AslflowError", "InputError", "Message", "UsageError", "__version__"]

# Nipype asks a server for its latest version unless these are set before it is imported.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")
