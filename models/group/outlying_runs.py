"""Moved to ``descriptive``."""

from .descriptive import FEWEST_FOR_OUTLIERS as FEWEST_FOR_OUTLIERS
from .descriptive import OUTLIER_SCORE as OUTLIER_SCORE
from .descriptive import outliers as outliers
