"""Radio-frequency and gradient shapes within a scanner's limits, in Hz, Hz/m and whole microseconds."""
