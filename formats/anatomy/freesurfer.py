"""Finding what FreeSurfer made of a subject, in its own folder or among fMRIPrep's derivatives."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...models.anatomy.surfaces import is_aligned
from ...models.anatomy.volume import Volume
from ...models.numerics.resampling import transform_points
from ..bids.layout import entities, stem
from ..io.surfaces import HEMISPHERES, read_vertices
from ..io.transforms import read_itk_affine
from .discovery import AnatomySource, anat_folders, derivative_roots

MISALIGNED = (
    "does not lie on the grey and white matter of the T1w. It may have been made from another scan or "
    "person. Run FreeSurfer on this T1w, or give fMRIPrep's output in --derivatives"
)
# fMRIPrep keeps FreeSurfer's folder in sourcedata. Before version 21, it was beside its own.
_SUBJECTS_FOLDERS = ("", "freesurfer", "sourcedata/freesurfer")
# The endings of fMRIPrep's files, in order of preference, since versions differ.
_WHITE, _PIAL = ("white", "smoothwm"), ("pial",)
_SPHERE = ("space-fsaverage_desc-reg_sphere", "desc-reg_sphere")


@dataclass(frozen=True)
class SubjectSurfaces:
    """The files of a person's own cortical surfaces. Each pair has the left hemisphere first.

    Attributes
    ----------
    white, pial
        The inner and outer boundary of the cortex.
    spheres
        The same vertices on fsaverage's sphere. It is empty if the derivatives lack this registration.
    transform
        An ITK file that maps the surfaces' points to the T1w's; None if they are in its space already.
    """

    white: tuple[Path, ...]
    pial: tuple[Path, ...]
    spheres: tuple[Path, ...] = ()
    transform: Path | None = None

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that is read."""
        return (*self.white, *self.pial, *self.spheres, *filter(None, [self.transform]))

    def load(self, hemisphere: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return a hemisphere's (N, 3) white and pial vertices in the T1w's space, and its sphere or None."""
        side = HEMISPHERES.index(hemisphere)
        white, pial = (read_vertices(paths[side], scanner=True) for paths in (self.white, self.pial))
        sphere = read_vertices(self.spheres[side]) if self.spheres else None
        for paths, vertices in ((self.pial, pial), (self.spheres, sphere)):
            if vertices is not None and len(vertices) != len(white):
                raise InputError(
                    f"{paths[side]} has {len(vertices)} vertices, but {self.white[side]} has {len(white)}. "
                    "Give surfaces from one run of FreeSurfer."
                )
        matrix = read_itk_affine(self.transform) if self.transform else np.eye(4)
        return transform_points(matrix, white), transform_points(matrix, pial), sphere

    def check(self, t1w: Volume) -> None:
        """Raise an ``InputError`` unless the surfaces of both hemispheres fit a T1w image."""
        for hemisphere, path in zip(HEMISPHERES, self.white, strict=True):
            white, pial, _ = self.load(hemisphere)
            if not is_aligned(t1w, white - (pial - white) / 2, (white + pial) / 2):
                raise InputError(f"{path} {MISALIGNED}.")


def subject_folders(derivatives: Sequence[Path], anatomy: AnatomySource, session: str | None) -> list[Path]:
    """List a subject's FreeSurfer folders: that of the T1w's session, of the run's session, then its own."""
    subject = anatomy.name.partition("_")[0]
    names = [anatomy.name, *([f"{subject}_ses-{session}"] if session else []), subject, subject[4:]]
    roots = [folder / inner for folder in derivatives for inner in _SUBJECTS_FOLDERS]
    roots += [folder.parent / "freesurfer" for folder in derivatives if folder.name == "fmriprep"]
    folders = (root / name for name in dict.fromkeys(names) for root in roots)
    return [folder for folder in folders if (folder / "mri").is_dir() or (folder / "surf").is_dir()]


def fmriprep_files(derivatives: Sequence[Path], anatomy: AnatomySource, ending: str) -> Iterator[Path]:
    """Yield a subject's anatomical derivatives in the T1w's space with this ending, the best first."""
    if entities(anatomy.t1w).get("desc") == "preproc":
        paths = [anatomy.t1w.with_name(f"{stem(anatomy.t1w).removesuffix('_desc-preproc')}_{ending}")]
    else:  # the derivatives are incomplete, and the raw T1w is in use
        subject, _, session = anatomy.name.partition("_")
        folders = (f for root in derivative_roots(derivatives) for f in anat_folders(root / subject, session))
        found = (path for folder in folders for path in sorted(folder.glob(f"sub-*_{ending}")))
        paths = [path for path in found if "_space-" not in path.name.removesuffix(ending)]
    return filter(_is_listed, paths)


def transform_to_t1w(anatomy: AnatomySource) -> Path | None:
    """Return fMRIPrep's transform of FreeSurfer's points to the T1w's, if that T1w is the one in use."""
    return next(fmriprep_files((), anatomy, "from-T1w_to-fsnative_mode-image_xfm.txt"), None)


def find_surfaces(
    derivatives: Sequence[Path], anatomy: AnatomySource, session: str | None
) -> SubjectSurfaces | None:
    """Find a person's own surfaces, preferring those with a registered sphere. Return None without any."""

    def pair(endings: Sequence[str]) -> tuple[Path, ...]:
        for ending in endings:
            sides = [fmriprep_files(derivatives, anatomy, f"hemi-{h}_{ending}.surf.gii") for h in HEMISPHERES]
            if found := next(zip(*sides, strict=False), None):
                return found
        return ()

    candidates = [SubjectSurfaces(pair(_WHITE), pair(_PIAL), pair(_SPHERE))]
    transform = transform_to_t1w(anatomy)
    candidates += [
        surfaces_in(folder, transform) for folder in subject_folders(derivatives, anatomy, session)
    ]
    complete = [surfaces for surfaces in candidates if surfaces.white and surfaces.pial]
    return min(complete, key=lambda surfaces: not surfaces.spheres, default=None)


def surfaces_in(folder: Path, transform: Path | None = None) -> SubjectSurfaces:
    """Return the surfaces in a subject's FreeSurfer folder. A kind that is missing is an empty tuple."""

    def pair(*names: str) -> tuple[Path, ...]:
        pairs = (tuple(folder / "surf" / f"{side}.{name}" for side in ("lh", "rh")) for name in names)
        return next((paths for paths in pairs if all(map(_is_listed, paths))), ())

    # From FreeSurfer 7, lh.pial is a link to lh.pial.T1, and some ways of copying a folder drop links.
    return SubjectSurfaces(pair("white"), pair("pial", "pial.T1"), pair("sphere.reg"), transform)


def _is_listed(path: Path) -> bool:
    """Return whether a file exists. A link with no content counts, so that reading it names the cause."""
    return path.exists() or path.is_symlink()
