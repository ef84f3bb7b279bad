"""Moved to ``network.py``."""

from .network import CACHE_VARIABLE as CACHE_VARIABLE
from .network import cache_name as cache_name
from .network import cached_networks as cached_networks
from .network import user_cache as user_cache
