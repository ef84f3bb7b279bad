"""Steps from a raw ASL series to calibrated difference images."""
