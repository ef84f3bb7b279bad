"""Everything about M0: which images give it, their recovery correction, and scaling by it."""
