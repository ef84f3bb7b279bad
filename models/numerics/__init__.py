"""Array tools that know nothing of ASL."""
