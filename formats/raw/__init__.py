"""Raw k-space files: ISMRMRD, BART, NumPy and MATLAB. Nothing here depends on the kind of sequence."""
