"""The options of the participant level, as one frozen object."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..formats.anatomy.own_template import OwnTemplate, find_template
from ..formats.atlases.catalogue import find_atlas
from ..formats.bids.run_pairs import split_labels
from ..models.estimators.catalogue import AUTO, ESTIMATORS, Estimator
from ..models.estimators.options import QUANTIFICATION, EstimatorOptions
from ..models.scan.constants import GROUP as CONSTANTS
from ..models.scan.constants import ConstantOverrides
from ..models.scan.physiology import POPULATIONS, Physiology
from ..options import InputFile, InputFolder, Option, option

if TYPE_CHECKING:
    from ..formats.bids.run import Run

ANATOMY = "anatomy"
ASLPREP_LAYOUT = "aslprep"
IGNORABLE = ("motion", "slicetiming", "outliers", "anat", "drift", "fieldmaps")
# Fields that only the analyses of finished runs read. Changing one does not process the runs again.
ANALYSIS_OPTIONS: tuple[str, ...] = ("norms", "reactivity")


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
        The other forms of ``--t1-tissue``: the T1s of grey and white matter in seconds, and a T1 image.
    smooth_kernel
        The FWHM of M0 smoothing in mm. With None it is 5, or less for an animal.
    bayes_map
        Whether to add a Bayesian map where another estimator is used, as with ASLPrep's ``--basil``.
    steady_voxels_only
        Whether surface maps leave out locally noisy voxels, as with ASLPrep's ``--project-goodvoxels``.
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
        "how CBF is fitted; auto uses consensus for one delay, bayes for several, and network for "
        "fingerprinting",
        choices=(AUTO, *ESTIMATORS),
    )
    ignore: tuple[str, ...] = option(
        (), QUANTIFICATION, str, "corrections or inputs to skip", choices=IGNORABLE, many=True
    )
    constants: ConstantOverrides = field(default_factory=ConstantOverrides)
    population: str | Physiology | None = option(
        None,
        CONSTANTS,
        str,
        "adult, child, neonate or rodent: sets default constants, priors and quality limits (default: from "
        "the age in the dataset, then from the brain's size)",
        metavar="NAME",
    )
    t1_by_tissue: tuple[float, float] | None = None
    t1_map: Path | None = None
    m0_scale: float = option(
        1.0,
        QUANTIFICATION,
        float,
        "factor by which to multiply M0, if the scanner stored it at another scale than the series",
        (1e-12, 1e12),
        flags=("--m0-scale", "--m0_scale"),
    )
    calibration: str = option(
        "voxelwise",
        QUANTIFICATION,
        str,
        "voxelwise divides by each voxel's own M0; csf uses one M0 of blood, measured in the ventricles, "
        "and needs a T1w image",
        choices=("voxelwise", "csf"),
    )
    csf_mask: Path | None = option(
        None,
        QUANTIFICATION,
        InputFile,
        "with --calibration csf: your own mask of the ventricles, in scanner space and on any grid",
    )
    m0_t1: float | None = option(
        None,
        QUANTIFICATION,
        float,
        "tissue T1 with which M0 is corrected for incomplete recovery (default: that of --t1-tissue)",
        (0.1, 6),
        "s",
        metavar="SECONDS",
    )
    smooth_kernel: float | None = option(
        None,
        QUANTIFICATION,
        float,
        "FWHM with which to smooth M0; 0 turns smoothing off (default: 5, less for an animal)",
        (0, 50),
        "mm",
        flags=("--smooth-kernel", "--smooth_kernel"),
        metavar="MM",
    )
    join_delays: bool = option(
        False, QUANTIFICATION, bool, "fit a session's runs as one scan if they differ only in their delays"
    )
    reactivity: str | None = option(
        None,
        QUANTIFICATION,
        str,
        "map the change from run B to run A of each subject, named by their task, else acq, else session "
        "labels, as in acz-baseline",
        metavar="A-B",
    )
    cbf_timeseries: bool = option(
        False, QUANTIFICATION, bool, "write CBF over time; runs with events or a CO2 recording always get it"
    )
    mask: Path | None = option(
        None, QUANTIFICATION, InputFile, "your own brain mask, in scanner space and on any grid"
    )
    att_map: Path | None = option(
        None,
        QUANTIFICATION,
        InputFile,
        "for bayes with one delay: an ATT map in seconds, in scanner space and on any grid",
    )
    network: Path | None = option(
        None, QUANTIFICATION, InputFile, "for fingerprinting: a file of networks from 'aslflow train'"
    )
    derivatives: tuple[Path, ...] = option(
        (),
        ANATOMY,
        InputFolder,
        "sMRIPrep, fMRIPrep or FreeSurfer output folders whose anatomical results to reuse",
        flags=("--derivatives", "-d"),
        many=True,
    )
    anatomical_contrast: str | None = option(
        None,
        ANATOMY,
        str,
        "the kind of image to use as anatomy (default: the first of these that the subject has)",
        choices=("T1w", "UNIT1", "T2w", "FLAIR"),
    )
    subject_anatomical_reference: str = option(
        "sessionwise",
        ANATOMY,
        str,
        "with several sessions: each uses its own anatomy, all use the first session's, or all use one "
        "reference that is built from every session and favours none",
        choices=("sessionwise", "first-lex", "unbiased"),
    )
    output_spaces: tuple[str, ...] = option(
        (),
        ANATOMY,
        str,
        "spaces in which to write the maps: asl, T1w, MNI152NLin2009aSym (the default), MNI152NLin2009cAsym, "
        "MNI152NLin6Asym, fsaverage5, or a space in --derivatives",
        metavar="SPACE",
        many=True,
    )
    template: tuple[Path, ...] = option(
        (),
        ANATOMY,
        InputFile,
        "your own template, as for infants, in place of the adult MNI: its T1w or T2w with TemplateFlow's "
        "tissue maps beside it, or four files: the image, GM, WM and CSF",
        many=True,
    )
    cifti_output: str | None = option(
        None, ANATOMY, str, "also write CBF and ATT as CIFTI files, on these grayordinates", choices=("91k",)
    )
    atlas: tuple[Path, ...] = option(
        (),
        ANATOMY,
        str,
        "atlases for regional tables: files, or names such as aal, hcp-mmp or aparc+aseg",
        metavar="ATLAS",
        many=True,
    )
    asl_to_t1w: tuple[Path, ...] = option(
        (),
        ANATOMY,
        InputFile,
        "your own ITK or FLIRT transforms from ASL to T1w, to use instead of registration",
        many=True,
    )
    norms: Path | None = option(
        None, ANATOMY, InputFolder, "write z scores against this reference from `group --build-norms`"
    )
    random_seed: int = option(
        0, QUANTIFICATION, int, "seed for training the fingerprinting networks (default: 0)", (0, 2**32 - 1)
    )
    output_layout: str = option(
        "aslflow",
        ANATOMY,
        str,
        "aslprep gives the quality and regional tables ASLPrep's columns, and adds the other files that its "
        "users' scripts read (default: aslflow)",
        choices=("aslflow", ASLPREP_LAYOUT),
    )
    bayes_map: bool = False
    steady_voxels_only: bool = False
    omp_nthreads: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        # Nipype runs each node in its own folder, where a relative path would mean another file.
        for name in (
            "output_dir",
            "t1_map",
            *self._fields_of_kind(InputFile),
            *self._fields_of_kind(InputFolder),
        ):
            if isinstance(value := getattr(self, name), tuple):
                vars(self)[name] = tuple(Path(path).absolute() for path in value)
            elif value is not None:
                vars(self)[name] = Path(value).absolute()
        vars(self)["atlas"] = tuple(map(find_atlas, self.atlas))
        if self.reactivity is not None:
            split_labels(self.reactivity)  # raises if it is malformed
        vars(self)["ignore"] = tuple(sorted(set(self.ignore)))
        if isinstance(self.population, str):
            vars(self)["population"] = POPULATIONS.find(self.population)
        for t1 in self.t1_by_tissue or ():
            ConstantOverrides(t1_tissue=t1)  # raises if the value is out of range

    def _check(self, spec: Option, value: Any) -> None:
        """Check a value against its option's choices, unless it is an object of the user's own."""
        if not isinstance(value, Estimator | Physiology):
            super()._check(spec, value)

    def _fields_of_kind(self, kind: type) -> list[str]:
        """Return the names of the options that take an ``InputFile``, or an ``InputFolder``."""
        return [name for name, spec in self.specification().items() if spec.kind is kind]

    @property
    def own_template(self) -> OwnTemplate | None:
        """The files of ``--template``, or None if aslflow's own template is used."""
        return find_template(self.template)

    def input_files(self) -> list[Path]:
        """Return every file that an option names."""
        values = [getattr(self, name) for name in ("t1_map", "atlas", *self._fields_of_kind(InputFile))]
        values += own.files if (own := self.own_template) else ()
        return [path for value in values for path in (value if isinstance(value, tuple) else [value]) if path]


def unset_constants(settings: Settings, run: Run) -> list[str]:
    """Return the flags of the age-dependent constants that neither the user nor the dataset has set."""
    given, own_t1 = settings.constants, [value for name, value, _ in run.personal if name == "t1_blood"]
    sources = {
        "--t1-blood": (given.t1_blood, given.hematocrit, run.hematocrit, *own_t1),
        "--t1-tissue": (given.t1_tissue, settings.t1_by_tissue, settings.t1_map),
        "--partition-coefficient": (given.partition_coefficient,),
    }
    return [flag for flag, values in sources.items() if not any(values)]
