"""3D spiral-projection MR fingerprinting of T1, T2 and proton density (Cao 2022).

A scan consists of groups. A group is an inversion, a train of excitations with one spiral readout in each
TR, and a rest. Each voxel's time course is written as a sum of ``rank`` temporal basis functions, whose
weights are the coefficient images. These are reconstructed, and then matched to a dictionary.

All modules share one array layout:

- A trajectory is (3, groups, TRs, samples), in cycles per voxel within +-0.5.
- K-space is (coils, groups, TRs, samples).
- Coefficient images are (rank, X, Y, Z). Their axes follow the trajectory's, the origin is at index
  ``side // 2``, and the forward Fourier transform is ``exp(-2 pi i k.x)``.

The reconstruction has three separate layers: operators (``encoding``, ``toeplitz``), a proximal step
(``low_rank``) and a solver (``fista``). The module ``reconstruction`` combines them.
"""
