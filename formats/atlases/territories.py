"""The atlas of arterial territories that ships with aslflow. ``benchmarks/territories.py`` draws it."""

from __future__ import annotations

from pathlib import Path

TERRITORIES_FILE = (
    Path(__file__).with_name("data") / "arterial-territories_space-MNI152NLin2009aSym_dseg.nii.gz"
)
# Region n, counted from 1 through both tables, has the label 2n - 1 on the left and 2n on the right.
TERRITORIES = {
    "ACA": "anterior cerebral artery",
    "MCA": "middle cerebral artery",
    "PCA": "posterior cerebral artery",
    "VBA": "vertebrobasilar arteries",
}
BORDER_ZONES = {
    "ACA-MCA border zone": ("ACA", "MCA"),
    "MCA-PCA border zone": ("MCA", "PCA"),
    "ACA-PCA border zone": ("ACA", "PCA"),
}
