"""ASL fingerprinting (Lahiri 2020): six maps from the unsubtracted signal of one scan.

The published method is in ``schedule``, ``networks`` and ``training``. The other modules refine the networks'
estimates. Start with ``estimators``, and then ``stages``, which calls the rest in order:

- The fit of each voxel: ``likelihood`` holds its state and ``derivatives`` linearises it. ``refinement``
  takes the steps, ``att_search`` and ``att_posterior`` find ATT, and ``spatial_prior`` uses the neighbours.
- What only the whole scan can show: ``transit_fit`` (dispersion and delays), ``slice_profile``,
  ``physiological_noise`` and ``noise``. Most of these work on the mean residuals from ``regions``.
- The outcome: ``misfit`` tests the model, and ``findings`` writes the messages and the sidecar's fields.

In shapes, V is the number of voxels and N the number of frames (volumes). A parameter array (V, 6) has the
columns of ``kinetics.two_compartment.PARAMETERS``; aBV is arterial blood volume. A constant that names no
source is an empirical choice, and has been checked on simulated scans only.
"""
