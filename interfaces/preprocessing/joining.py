"""Moved to loading.py."""

from .loading import JoinSeries as JoinSeries
