"""Surface sampling and the test of FreeSurfer's alignment, on a person's real surfaces.

Give --aomic the folder local_data/AOMIC/derivatives of github.com/carpentries-incubator/SDC-BIDS-sMRI
(OpenNeuro ds002790, CC0). The ASL scan of that head is simulated. Needs Connectome Workbench.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import ASLFLOW, parser, print_table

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

SHIFTS_MM = (0, 1, 2, 5, 20)


def prepare(aomic: Path, t1w: Path, folder: Path) -> Path:
    """Copy the person's derivatives as sub-01, and return fMRIPrep's folder.

    The source lacks the preprocessed T1w, so ``t1w``, which is FreeSurfer's orig.mgz, takes its place.
    """
    (anat := folder / "fmriprep/sub-01/anat").mkdir(parents=True)
    for path in (aomic / "fmriprep/sub-0001/anat").iterdir():
        if "_space-" not in path.name:
            shutil.copyfile(path, anat / path.name.replace("sub-0001", "sub-01"))
    shutil.copyfile(t1w, anat / "sub-01_desc-preproc_T1w.nii.gz")
    shutil.copy(aomic / "fmriprep/dataset_description.json", folder / "fmriprep")
    shutil.copytree(aomic / "freesurfer/sub-0001/mri", folder / "freesurfer/sub-01/mri")
    return folder / "fmriprep"


def compare(first: np.ndarray, second: np.ndarray) -> list[str]:
    """Return both means, the correlation and the RMS difference, over the vertices that both maps have."""
    both = np.isfinite(first + second)
    first, second = first[both], second[both]
    rms = np.sqrt(np.mean((first - second) ** 2))
    return [f"{first.mean():.1f}, {second.mean():.1f}", f"{correlation(first, second):.2f}", f"{rms:.1f}"]


def separations(derivatives: Path) -> Iterator[list[str]]:
    """Yield the ratio that tests FreeSurfer's alignment, after each of ``SHIFTS_MM``."""
    anatomy = find_anatomy(derivatives, "01", None, [derivatives])
    white, pial, _ = find_surfaces([derivatives], anatomy, None).load("L")
    t1w, direction = load_volume(anatomy.t1w), np.array([0.6, 0, 0.8])
    labels = load_labels(subject_folders([derivatives], anatomy, None)[0] / "mri" / "aparc+aseg.mgz")
    for name, pair in {
        "The surfaces": (white - (pial - white) / 2, (white + pial) / 2),
        "`aparc+aseg`": [labels.points(np.isin(labels.data, tissue)) for tissue in tissue_labels()],
    }.items():
        ratios = (separation_ratio(t1w, *(part + mm * direction for part in pair)) for mm in SHIFTS_MM)
        yield [name, *(f"{ratio:.2f}" for ratio in ratios)]


def samplings(derivatives: Path, own: Path, template: Path) -> Iterator[list[str]]:
    """Compare with Workbench, and compare the results that used the derivatives with those that did not."""
    surfaces = find_surfaces([derivatives], find_anatomy(derivatives, "01", None, [derivatives]), None)
    white, pial, _ = surfaces.load("L")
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
    yield ["aslflow beside Workbench", *compare(ours, np.where(theirs != 0, theirs, np.nan)), ""]

    cortex = np.concatenate([cortex_mask("fsaverage5", side) for side in "LR"])
    for title, ending in (("CBF", "cbf"), ("Corrected CBF", "desc-pvcGM_cbf")):
        name = f"sub-01/perf/sub-01_hemi-L_space-fsaverage5_{ending}.func.gii"
        maps = [load_map(folder / name, "fsaverage5")[cortex] for folder in (own, template)]
        missing = ", ".join(f"{np.isnan(values).mean():.2%}" for values in maps)
        yield [f"{title}: the person's surfaces beside the template's", *compare(*maps), missing]


def main() -> None:
    """Print the tables."""
    options = parser(__doc__)
    options.add_argument("--aomic", type=Path, required=True)
    options.add_argument("--only", choices=["alignment", "sampling"])
    chosen = options.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, t1w = Path(name), chosen.data / "anatomy/healthy/sub-01/anat/sub-01_T1w.nii.gz"
        derivatives = prepare(chosen.aomic, t1w, folder)
        if chosen.only != "sampling":
            header = ["Ratio, after a displacement of", *(f"{mm} mm" for mm in SHIFTS_MM)]
            print_table(header, separations(derivatives))
        if chosen.only != "alignment":
            bids, tool = folder / "bids", chosen.data.parent / "tools/real_head.py"
            subprocess.run([sys.executable, tool, "make", "grase", bids, "1"], check=True)
            for out, given in (("own", ["--derivatives", derivatives]), ("template", [])):
                words = [bids, folder / out, "participant", "--output-spaces", "fsaverage5", "--nprocs", "1"]
                subprocess.run([*ASLFLOW, *words, *given], check=True, stdout=subprocess.DEVNULL)
            header = ["Comparison", "Means", "r", "RMS difference", "Vertices without a value"]
            print_table(header, samplings(derivatives, folder / "own", folder / "template"))


if __name__ == "__main__":
    main()
