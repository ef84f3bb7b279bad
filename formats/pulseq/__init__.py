"""Designs as Pulseq files. Only ``extra`` can be imported without pypulseq."""
