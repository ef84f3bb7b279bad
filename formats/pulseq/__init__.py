"""Designs as Pulseq files. Only ``files`` and ``extra`` can be imported without pypulseq."""
