"""Running workflows: processes, plugins, Slurm, resources and the ledger of runs."""
