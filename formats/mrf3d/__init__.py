"""The files of 3D fingerprinting: scans, trajectories, field maps, designs and checkpoints."""
