"""From a scanner's DICOM, or dcm2niix's output, to BIDS."""
