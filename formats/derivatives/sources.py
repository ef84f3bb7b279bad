"""Moved to ``folder.py``."""

from .folder import TO_ASL as TO_ASL
from .folder import TO_TEMPLATE as TO_TEMPLATE
from .folder import Sources as Sources
from .folder import link_name as link_name
