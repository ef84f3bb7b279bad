"""Moved to ``fields.py``."""

from .fields import applicable as applicable
from .fields import dataset_of as dataset_of
from .fields import inherited_fields as inherited_fields
