"""FreeSurfer's segmentations as atlases: how their files are named, and the names of their regions."""

from __future__ import annotations

import re
from pathlib import Path

_SUBCORTEX = "Fischl et al., Neuron 2002;33:341-355"
_DESIKAN = "Desikan et al., NeuroImage 2006;31:968-980"
# The citation of each segmentation, by the name of its file in a subject's mri folder.
SEGMENTATIONS = {
    "aparc+aseg": f"{_DESIKAN}; {_SUBCORTEX}",
    "aparc.a2009s+aseg": f"Destrieux et al., NeuroImage 2010;53:1-15; {_SUBCORTEX}",
    "aparc.DKTatlas+aseg": f"Klein and Tourville, Front Neurosci 2012;6:171; {_SUBCORTEX}",
    "aseg": _SUBCORTEX,
    "wmparc": f"Salat et al., NeuroImage 2009;44:1247-1258; {_SUBCORTEX}",
}
IN_FMRIPREP = {"aparc+aseg": "desc-aparcaseg_dseg", "aseg": "desc-aseg_dseg"}

_STRUCTURES = """
    2:Left-Cerebral-White-Matter 3:Left-Cerebral-Cortex 4:Left-Lateral-Ventricle 5:Left-Inf-Lat-Vent
    7:Left-Cerebellum-White-Matter 8:Left-Cerebellum-Cortex 10:Left-Thalamus-Proper 11:Left-Caudate
    12:Left-Putamen 13:Left-Pallidum 14:3rd-Ventricle 15:4th-Ventricle 16:Brain-Stem 17:Left-Hippocampus
    18:Left-Amygdala 24:CSF 26:Left-Accumbens-area 28:Left-VentralDC 30:Left-vessel 31:Left-choroid-plexus
    41:Right-Cerebral-White-Matter 42:Right-Cerebral-Cortex 43:Right-Lateral-Ventricle 44:Right-Inf-Lat-Vent
    46:Right-Cerebellum-White-Matter 47:Right-Cerebellum-Cortex 49:Right-Thalamus-Proper 50:Right-Caudate
    51:Right-Putamen 52:Right-Pallidum 53:Right-Hippocampus 54:Right-Amygdala 58:Right-Accumbens-area
    60:Right-VentralDC 62:Right-vessel 63:Right-choroid-plexus 72:5th-Ventricle 77:WM-hypointensities
    78:Left-WM-hypointensities 79:Right-WM-hypointensities 80:non-WM-hypointensities
    81:Left-non-WM-hypointensities 82:Right-non-WM-hypointensities 85:Optic-Chiasm 251:CC_Posterior
    252:CC_Mid_Posterior 253:CC_Central 254:CC_Mid_Anterior 255:CC_Anterior 5001:Left-UnsegmentedWhiteMatter
    5002:Right-UnsegmentedWhiteMatter
"""
# The cortical parcels in the order of their numbers, from 0.
_DESIKAN_PARCELS = """
    unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal fusiform
    inferiorparietal inferiortemporal isthmuscingulate lateraloccipital lateralorbitofrontal lingual
    medialorbitofrontal middletemporal parahippocampal paracentral parsopercularis parsorbitalis
    parstriangularis pericalcarine postcentral posteriorcingulate precentral precuneus
    rostralanteriorcingulate rostralmiddlefrontal superiorfrontal superiorparietal superiortemporal
    supramarginal frontalpole temporalpole transversetemporal insula
"""
_DESTRIEUX_PARCELS = """
    Unknown G_and_S_frontomargin G_and_S_occipital_inf G_and_S_paracentral G_and_S_subcentral
    G_and_S_transv_frontopol G_and_S_cingul-Ant G_and_S_cingul-Mid-Ant G_and_S_cingul-Mid-Post
    G_cingul-Post-dorsal G_cingul-Post-ventral G_cuneus G_front_inf-Opercular G_front_inf-Orbital
    G_front_inf-Triangul G_front_middle G_front_sup G_Ins_lg_and_S_cent_ins G_insular_short G_occipital_middle
    G_occipital_sup G_oc-temp_lat-fusifor G_oc-temp_med-Lingual G_oc-temp_med-Parahip G_orbital
    G_pariet_inf-Angular G_pariet_inf-Supramar G_parietal_sup G_postcentral G_precentral G_precuneus G_rectus
    G_subcallosal G_temp_sup-G_T_transv G_temp_sup-Lateral G_temp_sup-Plan_polar G_temp_sup-Plan_tempo
    G_temporal_inf G_temporal_middle Lat_Fis-ant-Horizont Lat_Fis-ant-Vertical Lat_Fis-post Medial_wall
    Pole_occipital Pole_temporal S_calcarine S_central S_cingul-Marginalis S_circular_insula_ant
    S_circular_insula_inf S_circular_insula_sup S_collat_transv_ant S_collat_transv_post S_front_inf
    S_front_middle S_front_sup S_interm_prim-Jensen S_intrapariet_and_P_trans S_oc_middle_and_Lunatus
    S_oc_sup_and_transversal S_occipital_ant S_oc-temp_lat S_oc-temp_med_and_Lingual S_orbital_lateral
    S_orbital_med-olfact S_orbital-H_Shaped S_parieto_occipital S_pericallosal S_postcentral
    S_precentral-inf-part S_precentral-sup-part S_suborbital S_subparietal S_temporal_inf S_temporal_sup
    S_temporal_transverse
"""
_PARCELLATIONS = (
    (1000, "ctx-lh-", _DESIKAN_PARCELS),
    (2000, "ctx-rh-", _DESIKAN_PARCELS),
    (3000, "wm-lh-", _DESIKAN_PARCELS),
    (4000, "wm-rh-", _DESIKAN_PARCELS),
    (11100, "ctx_lh_", _DESTRIEUX_PARCELS),
    (12100, "ctx_rh_", _DESTRIEUX_PARCELS),
)


def standard_names() -> dict[int, str]:
    """Return the region names of ``SEGMENTATIONS`` by label, as FreeSurfer's colour table spells them."""
    names = {int(label): name for label, name in (entry.split(":") for entry in _STRUCTURES.split())}
    for first, prefix, parcels in _PARCELLATIONS:
        names |= {label: prefix + name for label, name in enumerate(parcels.split(), first)}
    return names


def is_segmentation_name(path: Path) -> bool:
    """Return whether an ``--atlas`` value stands for each subject's own segmentation, and not for a file."""
    return str(path) in SEGMENTATIONS


def segmentation_of(base: str) -> str | None:
    """Return which of ``SEGMENTATIONS`` a file is, from its name without extension; None for any other.

    Other files, such as ``Schaefer2018+aseg``, use the same numbers for other regions.
    """
    base = re.sub(r"^(?:(?:sub|ses|acq|ce|rec|run|space|res)-[^_]+_)*", "", base)
    base = re.sub(r"\.(deep|mapped)$", "", base)  # as FastSurfer names them
    return next((name for name in SEGMENTATIONS if base in (name, IN_FMRIPREP.get(name))), None)


def tissue_labels() -> list[list[int]]:
    """Return the labels of the cerebral white matter, and those of the cortex."""
    patterns = ("Cerebral-White|^wm-", "Cerebral-Cortex|^ctx")
    return [[n for n, name in standard_names().items() if re.search(pattern, name)] for pattern in patterns]
