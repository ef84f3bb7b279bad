"""The raw-T1w route against FreeSurfer's labels for a healthy adult, and against a tumour's mask."""

from __future__ import annotations

import nibabel as nib
import numpy as np
from harness import parser, print_table

from aslflow.formats.anatomy.discovery import TISSUES
from aslflow.formats.anatomy.manifest import load_volume
from aslflow.formats.anatomy.template import load_template
from aslflow.models.anatomy.preprocessing import preprocess
from aslflow.models.anatomy.volume import Volume

STRUCTURES = {
    "Thalamus": ((10, 49), "GM"),
    "Putamen": ((12, 51), "GM"),
    "Caudate": ((11, 50), "GM"),
    "Pallidum": ((13, 52), "GM"),
    "Lateral ventricles": ((4, 43), "CSF"),
    "All ventricles": ((4, 43, 5, 44, 14, 15), "CSF"),
    "Cerebral cortex": ((3, 42), "GM"),
    "Cerebral white matter": ((2, 41), "WM"),
}


def main() -> None:
    """Print both tables."""
    data, template = parser(__doc__).parse_args().data / "anatomy", load_template()
    result = preprocess(load_volume(data / "healthy/sub-01/anat/sub-01_T1w.nii.gz"), template)
    aseg = nib.load(data / "healthy/derivatives/freesurfer/sub-01_aseg.mgz")
    labels = Volume(aseg.get_fdata(), aseg.affine).resampled_to(result.t1w, order=0).data
    rows = []
    for name, (numbers, tissue) in STRUCTURES.items():
        fractions, k = result.tissues[np.isin(labels, numbers)], TISSUES.index(tissue)
        share = np.mean((fractions.argmax(axis=1) == k) & fractions.any(axis=1))
        rows.append([name, tissue, 100 * float(share), float(fractions[:, k].mean())])
    print_table(["Structure", "Tissue", "Voxels so labelled, %", "Mean fraction"], rows)

    result = preprocess(load_volume(data / "post_contrast/sub-1_ce-gad_T1w.nii.gz"), template)
    tumour = (
        load_volume(data / "post_contrast/sub-1_label-lesion_mask.nii.gz").resampled_to(result.t1w).data > 0.5
    )
    row = [100 * float(result.mask[tumour].mean()), result.template_correlation]
    print_table(["Post-contrast: tumour in the brain mask, %", "Template correlation"], [row])


if __name__ == "__main__":
    main()
