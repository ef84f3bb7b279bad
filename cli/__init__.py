"""The command line: it turns arguments into settings, shows progress, and sets the exit status."""

__all__: list[str] = []
