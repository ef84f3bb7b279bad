"""Raw k-space files."""
