"""The BIDS App's options, as one frozen object that builders take as an argument."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..formats.atlases.catalogue import find_atlas
from ..models.estimators.catalogue import AUTO, ESTIMATORS, Estimator
from ..models.estimators.options import QUANTIFICATION, EstimatorOptions
from ..models.scan.constants import GROUP as CONSTANTS
from ..models.scan.constants import ConstantOverrides
from ..models.scan.physiology import POPULATIONS, Physiology
from ..options import InputFile, InputFolder, Option, option

ANATOMY = "anatomy"
IGNORABLE = ("motion", "slicetiming", "outliers", "anat", "drift", "fieldmaps")


@dataclass(frozen=True, kw_only=True)
class Settings(EstimatorOptions):
    """What to compute. Each field has the meaning of the command-line option of that name.

    Attributes
    ----------
    output_dir
        Where derivatives go; with None, a workflow only fills its ``outputnode``.
    estimator
        A name, or an ``Estimator`` of your own.
    constants
        ``--t1-blood``, ``--t1-tissue`` as one number, and the other constants.
    population
        A name, or a ``Physiology`` of your own. A name is replaced by its ``Physiology``.
    t1_by_tissue, t1_map
        ``--t1-tissue`` as (grey, white) seconds, and as an image.
    smooth_kernel
        With None, 5 mm, or less for a small brain.
    omp_nthreads
        Threads for one run. ``process_dataset`` may choose more.

    Examples
    --------
    >>> Settings(estimator="nle2", ignore=["motion"]).ignore
    ('motion',)
    """

    output_dir: Path | None = None
    estimator: str | Estimator = option(
        AUTO,
        QUANTIFICATION,
        str,
        "auto: consensus for one delay, bayes for several, network for fingerprinting",
        choices=(AUTO, *ESTIMATORS),
    )
    ignore: tuple[str, ...] = option(
        (), QUANTIFICATION, str, "steps to leave out", choices=IGNORABLE, many=True
    )
    constants: ConstantOverrides = field(default_factory=ConstantOverrides)
    population: str | Physiology | None = option(
        None,
        CONSTANTS,
        str,
        "adult, child, neonate or rodent: sets priors, M0 smoothing and quality limits (default: from the "
        "age in the dataset, then from the brain's size)",
        metavar="NAME",
    )
    t1_by_tissue: tuple[float, float] | None = None
    t1_map: Path | None = None
    m0_scale: float = option(
        1.0, QUANTIFICATION, float, "multiplies M0", (1e-12, 1e12), flags=("--m0-scale", "--m0_scale")
    )
    calibration: str = option(
        "voxelwise",
        QUANTIFICATION,
        str,
        "divide by each voxel's M0, or by one M0 of blood from the ventricles, which needs a T1w",
        choices=("voxelwise", "csf"),
    )
    smooth_kernel: float | None = option(
        None,
        QUANTIFICATION,
        float,
        "FWHM of M0 smoothing; 0 is off (default: 5, less for a small brain)",
        (0, 50),
        "mm",
        flags=("--smooth-kernel", "--smooth_kernel"),
        metavar="MM",
    )
    join_delays: bool = option(
        False, QUANTIFICATION, bool, "fit a session's runs together where they differ only in their delays"
    )
    mask: Path | None = option(None, QUANTIFICATION, InputFile, "a brain mask in scanner space, on any grid")
    att_map: Path | None = option(
        None, QUANTIFICATION, InputFile, "bayes: for one delay, ATT in scanner space, on any grid"
    )
    network: Path | None = option(None, QUANTIFICATION, InputFile, "networks from 'aslflow train'")
    derivatives: tuple[Path, ...] = option(
        (),
        ANATOMY,
        InputFolder,
        "sMRIPrep or fMRIPrep outputs to reuse",
        flags=("--derivatives", "-d"),
        many=True,
    )
    output_spaces: tuple[str, ...] = option(
        (),
        ANATOMY,
        str,
        "asl, T1w, MNI152NLin2009aSym, or a space in the derivatives",
        metavar="SPACE",
        many=True,
    )
    atlas: tuple[Path, ...] = option(
        (), ANATOMY, str, "for regional tables: files, or names such as aal", metavar="ATLAS", many=True
    )
    asl_to_t1w: tuple[Path, ...] = option(
        (), ANATOMY, InputFile, "your own ITK or FLIRT transforms, in place of registration", many=True
    )
    random_seed: int = option(0, QUANTIFICATION, int, "of network training (default: 0)", (0, 2**32 - 1))
    omp_nthreads: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        # Nipype runs each node in its own folder, where a relative path would mean another file.
        for name in ("output_dir", "t1_map", *self._named(InputFile), *self._named(InputFolder)):
            if isinstance(value := getattr(self, name), tuple):
                vars(self)[name] = tuple(Path(path).absolute() for path in value)
            elif value is not None:
                vars(self)[name] = Path(value).absolute()
        vars(self)["atlas"] = tuple(map(find_atlas, self.atlas))
        vars(self)["ignore"] = tuple(sorted(set(self.ignore)))
        if isinstance(self.population, str):
            vars(self)["population"] = POPULATIONS.find(self.population)
        for t1 in self.t1_by_tissue or ():
            ConstantOverrides(t1_tissue=t1)

    def _check(self, spec: Option, value: Any) -> None:
        if not isinstance(value, Estimator | Physiology):
            super()._check(spec, value)

    def _named(self, kind: type) -> list[str]:
        return [name for name, spec in self.specification().items() if spec.kind is kind]

    def input_files(self) -> list[Path]:
        """Every file that an option names."""
        values = [getattr(self, name) for name in ("t1_map", "atlas", *self._named(InputFile))]
        return [path for value in values for path in (value if isinstance(value, tuple) else [value]) if path]
