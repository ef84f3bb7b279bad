"""What a scan is: its timing table, labeling scheme, readout, physiology and constants."""
