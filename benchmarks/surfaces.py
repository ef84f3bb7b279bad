"""Surface sampling and the test of FreeSurfer's alignment, on a person's real surfaces.

python benchmarks/surfaces.py FMRIPREP_DIR OWN_OUT_DIR TEMPLATE_OUT_DIR

FMRIPREP_DIR has sub-01, with FreeSurfer's folder. The other two are aslflow's results for an ASL scan of that
head with --output-spaces fsaverage5, with and without --derivatives. It needs Connectome Workbench.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from aslflow.formats.anatomy.discovery import find_anatomy
from aslflow.formats.anatomy.freesurfer import find_surfaces, subject_folders
from aslflow.formats.anatomy.manifest import load_volume
from aslflow.formats.anatomy.surfaces import cortex_mask, load_map
from aslflow.formats.atlases.atlas import load_labels
from aslflow.formats.atlases.freesurfer import tissue_labels
from aslflow.formats.derivatives.folder import TO_ASL
from aslflow.formats.io.images import save_image
from aslflow.formats.io.surfaces import read_metric
from aslflow.formats.io.transforms import read_itk_affine
from aslflow.models.anatomy.surfaces import Sampling, ribbon_points, separation_ratio
from aslflow.models.anatomy.volume import Volume, correlation


def compare(title: str, first: np.ndarray, second: np.ndarray) -> None:
    both = np.isfinite(first + second)
    first, second = first[both], second[both]
    print(
        f"{title}: means {first.mean():.1f} and {second.mean():.1f}, r {correlation(first, second):.3f}, "
        f"RMS difference {np.sqrt(np.mean((first - second) ** 2)):.1f}"
    )


def main(derivatives: Path, own: Path, template: Path) -> None:
    anatomy = find_anatomy(derivatives, "01", None, [derivatives])
    surfaces, t1w = find_surfaces([derivatives], anatomy, None), load_volume(anatomy.t1w)
    white, pial, _ = surfaces.load("L")
    labels = load_labels(subject_folders([derivatives], anatomy, None)[0] / "mri" / "aparc+aseg.mgz")
    for name, pair in {
        "surfaces": (white - (pial - white) / 2, (white + pial) / 2),
        "aparc+aseg": [labels.points(np.isin(labels.data, tissue)) for tissue in tissue_labels()],
    }.items():
        for mm in (0, 1, 2, 5, 20):
            shift = mm * np.array([0.6, 0, 0.8])
            print(f"{name} shifted by {mm} mm: {separation_ratio(t1w, *(part + shift for part in pair)):.2f}")

    prefix = f"{own}/sub-01/perf/sub-01_"
    cbf = load_volume(f"{prefix}cbf.nii.gz")
    cbf = Volume(cbf.data, np.linalg.inv(read_itk_affine(prefix + TO_ASL)) @ cbf.affine)
    everywhere = np.ones(cbf.shape)
    with tempfile.TemporaryDirectory() as folder:
        volume, metric = (
            save_image(Path(folder, "cbf.nii"), cbf.data, cbf.affine),
            Path(folder, "cbf.func.gii"),
        )
        ribbon = ["-ribbon-constrained", surfaces.white[0], surfaces.pial[0], "-interpolate", "TRILINEAR"]
        subprocess.run(
            ["wb_command", "-volume-to-surface-mapping", volume, surfaces.white[0], metric, *ribbon],
            check=True,
        )
        theirs = read_metric(metric)
    ours = Sampling(ribbon_points(white, pial)).average(cbf, everywhere, everywhere)
    compare("aslflow and Workbench", ours, np.where(theirs != 0, theirs, np.nan))

    cortex = np.concatenate([cortex_mask("fsaverage5", side) for side in "LR"])
    for ending in ("cbf", "desc-pvcGM_cbf"):
        name = f"sub-01/perf/sub-01_hemi-L_space-fsaverage5_{ending}.func.gii"
        maps = [load_map(folder / name, "fsaverage5")[cortex] for folder in (own, template)]
        compare(f"{ending}, own and template", *maps)
        print("  cortical vertices without a value:", [f"{np.isnan(values).mean():.2%}" for values in maps])


if __name__ == "__main__":
    main(*(Path(folder).absolute() for folder in sys.argv[1:]))
