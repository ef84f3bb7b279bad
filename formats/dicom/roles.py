"""Classifying each series as ASL, M0, a structural image, a field map, a derived map or something to skip."""

from __future__ import annotations

import re
from collections.abc import Sequence

from .ge import has_product_m0_tags
from .series import Series

ASL, M0, DERIVED, SKIP = "asl", "m0scan", "derived", "skip"
FIELD_MAPS = ("phasediff", "phase1", "phase2", "fieldmap", "epi")
MAGNITUDE = "magnitude"
STRUCTURAL = ("T1w", "T2w", "FLAIR", "UNIT1", "MP2RAGE")
ROLES = (ASL, M0, *STRUCTURAL, *FIELD_MAPS, MAGNITUDE, DERIVED, SKIP)
ASL_NAME = re.compile(r"(?i)(?<![a-z])(e|pc?|c|3d|2d|vepc)?asl|fairest|pcasl")
M0_NAME = re.compile(r"(?i)(?<![a-z])m(0|_?zero)(?!\d)")
_DERIVED_NAME = re.compile(r"(?i)cbf|blood.?flow|perfusion.?weighted|transit|mocoseries")
_DERIVED_TYPES = {"SUBTRACTION", "SUB", "RCBF", "RELCBF", "CBF", "TTEST", "MOCO"}
# What may run into a weighting, as in sT1W, 3DT1 and SagT2. The end of "visit1" or "post1" is no weighting.
_WORD_START = r"(?:(?<![a-z])(?:[cesv]|[23]d|sag|ax|cor|tra|anat)*|(?-i:(?<=[a-z])(?=T)))"
_T1_NAME = re.compile(rf"(?i){_WORD_START}t1(?!.?map)|t1w|mp.?rage|bravo|spgr")
_T2_NAME = re.compile(rf"(?i){_WORD_START}t2(?!\d|.?(\*|star|map|prep))")
_FLAIR_NAME = re.compile(r"(?i)flair|da(rk)?.?fl(uid)?(?![a-z])")
_UNIFORM_NAME = re.compile(r"(?i)(?<![a-z])uni(t1)?(?![a-z])")
_DENOISED_NAME = re.compile(r"(?i)(?<![a-z])(uni)?den(oised)?(?![a-z])")
INVERSION_NAME = re.compile(r"(?i)inv.?([12])(?!\d)")
_NOT_STRUCTURAL_NAME = re.compile(r"(?i)t1.?(map|images)|scout|locali[sz]er|survey|mpr_(sag|cor|tra)|swi")
_FIELD_MAP_NAME = re.compile(r"(?i)field.?map|fmap|(?<![a-z])b0|topup|blip|distortion|fm2d")
_PLANNING_NAME = re.compile(r"(?i)(?<![a-z])(tof|pca|mra)(?![a-z])|angio|scout|locali[sz]er|survey")
_MIN_T1_SLICES = 40
_MIN_T2_SLICES = 12  # clinical T2w and FLAIR scans are 2D, with about 20 thick slices or more
_MAX_REFERENCE_VOLUMES = 10


def is_asl_sequence(series: Series) -> bool:
    """Return whether an ASL sequence made this series, which may also be an M0 or a derived map."""
    return bool(
        series.protocol.get("tagged")
        or "ASL" in series.image_type
        or (
            series.vendor == "philips"
            and "PERFUSION" in series.image_type
            and "SOURCE" in series.description.upper()
        )
        or {"ArterialSpinLabelingType", "ASLContrastTechnique"} & set(series.fields)
        or ASL_NAME.search(series.sequence)
        or (ASL_NAME.search(series.description) and not _only_serves_asl(series))
        or (series.vendor == "philips" and _dcm2niix_guess(series)[0] == "perf")
    )


def _only_serves_asl(series: Series) -> bool:
    """Return whether a series is anatomy, a field map or an angiogram that was named after the ASL."""
    if M0_NAME.search(series.description) or len(series) > _MAX_REFERENCE_VOLUMES:
        return False
    planning = _PLANNING_NAME.search(series.description)
    field_map = _FIELD_MAP_NAME.search(f"{series.description} {series.sequence}")
    return bool(planning or field_map or _structural_role(series) != SKIP)


def _structural_role(series: Series) -> str:
    """Return the BIDS suffix of a structural image, or ``skip``."""
    name, kinds, guess = series.description, series.image_type, _dcm2niix_guess(series)[1]
    if len(series) > 1 or kinds & {"PHASE", "IMAGINARY"} or _NOT_STRUCTURAL_NAME.search(name):
        return SKIP
    whole_head = series.text("MRAcquisitionType") != "2D" and min(series.grid) >= _MIN_T1_SLICES
    # The scanner marks an MP2RAGE's uniform image as DERIVED. Without its background noise, it is a T1w.
    if whole_head and "MPR" not in kinds and ("UNI" in kinds or _UNIFORM_NAME.search(name)):
        return "T1w" if _DENOISED_NAME.search(name) else "UNIT1"
    if "DERIVED" in kinds:
        return SKIP
    if INVERSION_NAME.search(name):
        return "MP2RAGE" if whole_head else SKIP
    readout, is_t1 = series.text("ScanningSequence"), guess == "T1w" or _T1_NAME.search(name)
    spin_echo = min(series.grid) >= _MIN_T2_SLICES and "EP" not in readout and "GR" not in readout
    if guess == "FLAIR" or _FLAIR_NAME.search(name):
        return "FLAIR" if spin_echo and not _T1_NAME.search(name) else SKIP
    if is_t1:
        return "T1w" if whole_head else SKIP
    is_t2 = guess == "T2w" or (_T2_NAME.search(name) and guess != "PDw")
    return "T2w" if is_t2 and spin_echo else SKIP


def role_of(series: Series, others: Sequence[Series]) -> str:
    """Return a series' role, one of ``ROLES``. ``others`` are the series of the same visit."""
    kinds, folder = series.image_type, _dcm2niix_guess(series)[0]
    if is_asl_sequence(series) or M0_NAME.search(series.description):
        return SKIP if "PHASE" in kinds else _asl_role(series, others)
    if "DERIVED" in kinds and series.text("Units") != "Hz":
        return _structural_role(series)
    if folder == "fmap" or _FIELD_MAP_NAME.search(f"{series.description} {series.sequence}"):
        return _field_map_role(series)
    return _structural_role(series)


def _dcm2niix_guess(series: Series) -> tuple[str, str]:
    """Return the BIDS folder and suffix in dcm2niix's ``BidsGuess``, or empty strings."""
    guess = series.fields.get("BidsGuess")
    return (
        (guess[0], str(guess[1]).rpartition("_")[2])
        if isinstance(guess, list) and len(guess) == 2
        else ("", "")
    )


def _asl_role(series: Series, others: Sequence[Series]) -> str:
    """Decide whether a series from an ASL sequence is the ASL data, an M0 or a derived map."""
    contexts = set(series.column("context") or ())
    if series.image_type & _DERIVED_TYPES:
        return DERIVED
    if series.vendor == "ge":
        # GE marks its difference images as DERIVED, though they are all that it gives.
        if (
            _DERIVED_NAME.search(series.description) and len(series) == 1
        ) or "SECONDARY" in series.image_type:
            return DERIVED
        pd_only = len(series) == 1 and has_product_m0_tags(series)
        return M0 if contexts == {M0} or pd_only else ASL
    if "DERIVED" in series.image_type or (_DERIVED_NAME.search(series.description) and len(series) == 1):
        return DERIVED
    if series.description.lower() == "mocoseries" or (
        series.vendor == "philips" and not contexts and _has_source(series, others)
    ):
        return DERIVED
    beside = [other for other in others if is_asl_sequence(other) and not M0_NAME.search(other.description)]
    longer = [other for other in beside if len(other) > len(series)]
    # "pcasl_with_M0" names a series and not its calibration, so the name counts only beside another series.
    serves = len(series) <= 2 or any(len(other) >= len(series) for other in beside)
    named = M0_NAME.search(series.description) and len(series) <= _MAX_REFERENCE_VOLUMES and serves
    if contexts == {M0} or named:
        return M0
    if len(series) == 1:
        return DERIVED if "PERFUSION" in series.image_type else M0
    opposed = any(are_opposed(series, other) for other in longer)
    return M0 if opposed and len(series) <= 4 else ASL


def _has_source(series: Series, others: Sequence[Series]) -> bool:
    """Return whether Philips stored this acquisition's unsubtracted images as another (SOURCE) series."""
    return "SOURCE" not in series.description.upper() and any(
        other.value("AcquisitionNumber") == series.value("AcquisitionNumber")
        and ("SOURCE" in other.description.upper() or other.column("context"))
        for other in others
        if other is not series
    )


def _field_map_role(series: Series) -> str:
    """Return the BIDS suffix of a field map's series, or ``skip``."""
    kinds = series.image_type
    if series.text("Units") == "Hz" or "FIELDMAPHZ" in kinds:
        return "fieldmap"
    if kinds & {"PHASE", "P"}:
        if "EchoTime2" in series.fields or "fm2d" in series.sequence:
            return "phasediff"
        return "phase2" if series.value("EchoNumber") == 2 else "phase1"
    if kinds & {"REAL", "IMAGINARY"}:
        return SKIP
    if "EP" in series.text("ScanningSequence") or "ep" in series.text("SequenceName").lower():
        return "epi" if len(series) <= _MAX_REFERENCE_VOLUMES else SKIP
    return MAGNITUDE


def are_opposed(first: Series, second: Series) -> bool:
    """Return whether two series have opposite phase encoding along the same axis."""
    one, other = (series.text("PhaseEncodingDirection") for series in (first, second))
    return bool(one) and one != other and one[:1] == other[:1]
