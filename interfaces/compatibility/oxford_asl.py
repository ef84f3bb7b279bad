"""Write a finished run in oxford_asl's layout: its maps in three spaces, their means, and regional tables."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ... import __version__
from ...errors import InputError
from ...formats.anatomy.placement import between
from ...formats.anatomy.spaces import TEMPLATE
from ...formats.anatomy.surfaces import grayordinates
from ...formats.anatomy.user_transform import to_flirt
from ...formats.atlases.catalogue import FSL_SPACE
from ...formats.atlases.territories import TERRITORIES, territories_on
from ...formats.compatibility.fsl_anatomy import FslAnatomy
from ...formats.io.atomic import write_text
from ...formats.io.images import Header, read_header, save_image
from ...messages import Message
from ...models.anatomy.volume import Volume
from ...models.numerics.resampling import transform_points
from ..anatomy.run_maps import FRACTIONS
from ..group.regions import load_maps, load_placement
from ..group.sample import GroupRun
from . import oxford_asl_maps as naming
from . import oxford_asl_regions as tables
from .oxford_asl_maps import MIN_FRACTION, Maps

_TISSUES = ("gm", "wm")
_CEREBRAL = {"gm": "cortical_gm", "wm": "cerebral_wm"}
_MAX_SUBCORTEX = 0.25  # of a voxel that counts as cerebral


@dataclass(frozen=True, kw_only=True)
class OxfordAslLayout:
    """The options of the layout. Each has the meaning of oxford_asl's flag.

    Attributes
    ----------
    anatomy
        With it, maps are also written in ``struct_space`` and ``std_space``.
    kinetic_model
        For one delay, give the kinetic model's CBF, as oxford_asl does without ``--wp``.
    pvcorr, fractions
        Whether to write ``pvcorr/``, and the images of ``--pvgm`` and ``--pvwm``.
    thresholds
        The fractions of grey and of white matter from which a voxel counts as pure.
    atlases, save_rois
        The atlases of ``--region-analysis``, and whether to save the mask of each region.
    """

    anatomy: FslAnatomy | None = None
    kinetic_model: bool = True
    pvcorr: bool = False
    fractions: tuple[Path, Path] | None = None
    thresholds: tuple[float, float] = (0.8, 0.9)
    atlases: tuple[tables.Atlas, ...] = field(default=(), repr=False)
    save_rois: bool = False


class LayoutWriter:
    """Writes one run's files into an empty folder. ``messages`` gathers what the user should know of them."""

    def __init__(self, run: GroupRun, layout: OxfordAslLayout, folder: Path) -> None:
        placement = load_placement(run)
        assert placement is not None  # a finished run has a brain mask
        self.run, self.layout, self.folder, self.placement = run, layout, folder, placement
        self.grid, self.maps = placement.asl, load_maps(run, "")
        self.messages: list[Message] = []
        if layout.fractions:
            self.maps = naming.with_own_fractions(self.maps, self.grid, *layout.fractions)
        # oxford_asl has tissue values only with the person's own tissue maps. The template's stand in
        # only where a flag asks for a result that needs them.
        wanted = placement.to_asl is not None or layout.fractions or layout.pvcorr or layout.atlases
        self.fractions = {
            tissue: self.maps.images[ending] * self.maps.mask
            for tissue, ending in zip(_TISSUES, FRACTIONS, strict=False)
            if wanted and ending in self.maps.images
        }
        self.anatomy = layout.anatomy if placement.to_asl is not None else None
        self.warp = self.anatomy.standard_to_structural() if self.anatomy else None
        self.reaches_standard = self.warp is not None or TEMPLATE in placement.templates

    def write(self) -> None:
        """Write every file. Raises ``InputError`` if one that was asked for cannot be made."""
        calibration = naming.Calibration.of(self.run, self.maps)
        folders = {"": naming.plain_maps(self.maps, self._flow(), calibration)}
        if self.layout.pvcorr:
            # Arterial blood belongs to neither tissue, so its volume needs no correction.
            arterial = {name: values for name, values in folders[""].items() if name.startswith("aCBV")}
            folders["pvcorr/"] = naming.corrected_maps(self.maps, self.grid, calibration) | arterial
        pure = self._pure_tissues()
        everywhere: Maps = {}
        native: Maps = {"mask": self.maps.mask, **{f"{name}_roi": mask for name, mask in pure.items()}}
        for tissue, fraction in self.fractions.items():
            present = fraction >= MIN_FRACTION
            native |= {f"{tissue}_mask": present, f"pv{tissue}_inasl": fraction * present}
        for prefix, maps in folders.items():
            everywhere |= {prefix + name: values for name, values in maps.items()}
            everywhere |= self._write_means(prefix, maps, pure)
        for name, values in folders.get("pvcorr/", {}).items():
            if "_var" not in name and not name.startswith("aCBV"):
                native[f"pvcorr/{name}_masked"] = values * native["wm_mask" if "_wm" in name else "gm_mask"]
        for name, values in (everywhere | native).items():
            save_image(self.folder / f"native_space/{name}.nii.gz", values, self.grid.affine)
        self._write_calibration(calibration)
        self._write_other_spaces(everywhere)
        if self.layout.atlases:
            self._write_regions(folders, pure)
        lines = [f"Written by aslflow {__version__}, not by oxford_asl. The report is sub-01.html."]
        write_text(self.folder / "logfile", "\n".join([*lines, *self.messages]) + "\n")

    def _flow(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the CBF map that becomes ``perfusion``, and its SD."""
        maps, facts = self.maps, self.run.record.facts
        if self.layout.kinetic_model and "desc-model_cbf" in maps.images:
            text = (
                "perfusion_calib has the kinetic model's CBF, as in oxford_asl, but unsmoothed. It is higher "
                "than sub-01_cbf, which has the consensus formula's. Add --spatial to smooth it, or --wp for "
                "the formula."
            )
            self.messages.append(Message("layout-model-cbf", text))
            return maps.images["desc-model_cbf"], self.run.image("desc-modelsd_cbf").data
        if self.layout.kinetic_model and facts["Estimator"] == "consensus":
            text = "perfusion comes from the consensus formula. Add --spatial for the kinetic model's."
            self.messages.append(Message("layout-model-cbf", text))
        return maps.images["cbf" if maps.flow == "cbf" else "desc-relative_cbf"], maps.companion(
            maps.flow, "sd"
        )

    def _locate(self, points: np.ndarray) -> np.ndarray:
        """Map points of the standard image to the run's, through the user's transform or else our own."""
        if self.warp is None:
            return self.placement.locate(FSL_SPACE, points)
        assert self.placement.to_asl is not None
        return transform_points(self.placement.to_asl, self.warp.sample(points))

    def _pure_tissues(self) -> Maps:
        """Return the masks of pure grey and white matter and, given a template, of their cerebral parts."""
        limits = dict(zip(_TISSUES, self.layout.thresholds, strict=True))
        pure = {
            tissue: self.maps.mask & (values >= limits[tissue]) for tissue, values in self.fractions.items()
        }
        if pure and self.reaches_standard:
            axis = grayordinates()
            nuclei = Volume(np.zeros(axis.volume_shape, np.uint8), axis.affine)
            nuclei.data[tuple(axis.voxel[axis.volume_mask].T)] = 1
            subcortex = tables.fractions_on(self.grid, nuclei, [1], self._locate)
            arteries = territories_on(
                self.grid, lambda points: self._locate(between(TEMPLATE, FSL_SPACE, points))
            )
            hindbrain = (arteries.astype(int) - 1) // 2 == list(TERRITORIES).index("VBA")
            cerebrum = (next(subcortex) < _MAX_SUBCORTEX) & ~hindbrain
            pure |= {_CEREBRAL[tissue]: mask & cerebrum for tissue, mask in pure.items()}
        return pure

    def _write_means(self, prefix: str, maps: Maps, pure: Maps) -> Maps:
        """Write each map's mean in the pure tissues, and return the perfusion maps divided by theirs."""
        normalised = {}
        for name, values in maps.items():
            if "_var" in name or name.startswith("aCBV"):
                continue
            own = "wm" if "_wm" in name else "gm"
            for region, mask in pure.items():
                if mask.any() and (region.endswith(own) or not prefix):
                    mean = float(values[mask].mean())
                    write_text(self.folder / f"native_space/{prefix}{name}_{region}_mean.txt", f"{mean:f}\n")
                    if region == own and name in ("perfusion", "perfusion_wm") and mean:
                        normalised[f"{prefix}{name}_norm"] = values / mean
                        if f"{name}_var" in maps:
                            normalised[f"{prefix}{name}_var_norm"] = maps[f"{name}_var"] / mean**2
        if not prefix and (
            empty := [tissue.upper() for tissue in _TISSUES if tissue in pure and not pure[tissue].any()]
        ):
            text = (
                f"No voxel is pure {' or '.join(empty)}, so there is no file of that mean. Lower --gm-thresh "
                "or --wm-thresh."
            )
            self.messages.append(Message("layout-no-pure-tissue", text))
        return normalised

    def _write_calibration(self, calibration: naming.Calibration) -> None:
        """Write the M0 of blood: one number if it came from CSF, and otherwise an image."""
        if (blood := self.run.record.facts["M0"].get("Blood")) is not None:
            write_text(self.folder / "calib/M0.txt", f"{blood:f}\n")
        elif isinstance(calibration.blood_m0, np.ndarray):
            save_image(self.folder / "calib/M0.nii.gz", calibration.blood_m0, self.grid.affine)

    def _write_other_spaces(self, maps: Maps) -> None:
        """Write the maps on the grids of the structural and the standard image, and FLIRT's matrix."""
        if self.anatomy is None or (to_asl := self.placement.to_asl) is None:
            if self.layout.anatomy:
                raise InputError(
                    "struct_space and std_space cannot be written, because the run was not registered to the "
                    "structural image. The report says why."
                )
            return
        head, standard = read_header(self.anatomy.head), self.anatomy.standard_grid
        own = Header(self.grid.shape, self.grid.affine)
        matrix = to_flirt(head) @ np.linalg.inv(to_asl) @ np.linalg.inv(to_flirt(own))
        rows = "".join(" ".join(f"{value:z.10f}" for value in row) + "\n" for row in matrix)
        write_text(self.folder / "native_space/asl2struct.mat", rows)
        structural, template = (
            Volume(np.zeros(grid.shape[:3], bool), grid.affine) for grid in (head, standard)
        )
        points = self._locate(template.points()) if self.reaches_standard else None
        for name, values in maps.items():
            native = self.grid.with_data(values.astype(np.float32))
            resampled = native.resampled_to(structural, to_asl)
            save_image(self.folder / f"struct_space/{name}.nii.gz", resampled.data, head.affine)
            if points is not None:
                save_image(self.folder / f"std_space/{name}.nii.gz", native.sample(points), standard.affine)

    def _write_regions(self, folders: dict[str, Maps], pure: Maps) -> None:
        """Write the tables of all voxels, of grey matter and of white matter, for CBF and for ATT."""
        if not (self.reaches_standard and self.fractions and "perfusion_var_calib" in folders[""]):
            raise InputError(
                "--region-analysis needs a calibration, an estimator that gives variances, and a "
                "registration to the template. The report says which this run lacks."
            )
        regions = [
            (f"{100 * limit:.0f}%+{tissue.upper()}", self.fractions[tissue] > limit)
            for tissue, threshold in zip(_TISSUES, self.layout.thresholds, strict=True)
            for limit in (MIN_FRACTION, threshold)
        ]
        regions += [
            (f"{tissue}mask_pure_{end}", pure[_CEREBRAL[tissue]])
            for tissue, end in (("gm", "cort"), ("wm", "cereb"))
        ]
        regions += tables.regions_on(self.grid, self.layout.atlases, self._locate)
        folder, plain = self.folder / "native_space/region_analysis", folders[""]
        for table, name, ending in (("", "perfusion", "_calib"), ("_arrival", "arrival", "")):
            sources = {"": (plain, name, self.maps.mask)}
            for tissue in _TISSUES:
                sources[f"_{tissue}"] = (plain, name, pure[tissue])
                if corrected := folders.get("pvcorr/"):
                    own = f"{name}_wm" if tissue == "wm" else name
                    sources[f"_{tissue}"] = (corrected, own, self.fractions[tissue] > MIN_FRACTION)
            for suffix, (maps, own, voxels) in sources.items():
                if (variance := maps.get(f"{own}_var{ending}")) is not None:
                    path = folder / f"region_analysis{table}{suffix}.csv"
                    tables.write_region_table(path, regions, maps[own + ending], variance * voxels)
        if self.layout.save_rois:
            tables.save_regions(folder / "masks_native", regions, self.grid.affine)
