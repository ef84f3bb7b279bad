"""Quality measures of a run, the checks that it is plausible, and its grade."""
