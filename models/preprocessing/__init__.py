"""From a raw series to calibrated differences."""
