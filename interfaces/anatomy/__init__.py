"""Steps that use a structural image: segmentation, registration, output spaces and regional values."""
