"""Execute workflows: in worker processes, with Nipype's plugins or on Slurm, within the job's resources."""
