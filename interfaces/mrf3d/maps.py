"""Matching coefficient images to the dictionary, and writing the maps."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.anatomy.template import load_template
from ...formats.derivatives.facts import merge_facts, stored_facts
from ...formats.derivatives.folder import SOFTWARE, write_dataset_description
from ...formats.io.atomic import write_json, write_text
from ...formats.io.images import save_image
from ...messages import Message
from ...models.mrf3d import quality
from ...models.mrf3d.grid import Grid
from ...models.mrf3d.matching import (
    T1W_INVERSION_TIME,
    T1W_REPETITION_TIME,
    TissueMaps,
    match_maps,
    synthetic_t1w,
)
from ...models.mrf3d.protocol import PulseTrain
from ...reports.mrf3d import recon_page
from ..base import StepInputs, StepOutputs, optional_file
from .base import ArrayStep, ProgressInputs

_SYNTHETIC_DESCRIPTION = (
    f"Inversion recovery computed from the T1 and PD maps, at TI {T1W_INVERSION_TIME} s and "
    f"TR {T1W_REPETITION_TIME} s"
)


class MatchDictionaryInputs(ProgressInputs):
    coefficients_file = File(exists=True, mandatory=True, desc="(rank, X, Y, Z)")
    box = traits.Instance(Grid, mandatory=True, desc="the coefficients' grid")
    output = traits.Instance(Grid, mandatory=True, desc="the grid of the maps, and of the fields")
    projection_file = File(
        exists=True, mandatory=True, desc="(2, TRs, rank); projects signals onto the basis"
    )
    train = traits.Instance(PulseTrain, mandatory=True, desc="flip angles and timing")
    scale = traits.Float(1.0, usedefault=True, desc="multiplies the proton density")
    b0_file = optional_file("Hz, (X, Y, Z); only its coverage is checked")
    b1_file = optional_file("relative flip angle, (X, Y, Z)")


class MatchDictionaryOutputs(StepOutputs):
    maps_file = File(exists=True, desc="T1, T2, proton density and mismatch, (4, X, Y, Z)")


class MatchDictionary(ArrayStep):
    """Resample the coefficient images to the output grid, and match each voxel to the dictionary."""

    input_spec = MatchDictionaryInputs
    output_spec = MatchDictionaryOutputs

    def execute(self) -> dict[str, Any]:
        b0, b1 = self.load_optional("b0"), self.load_optional("b1")
        images = np.array(
            [self.inputs.box.interpolate(image, self.inputs.output) for image in self.load("coefficients")]
        )
        data = images, self.inputs.train, self.load("projection"), b1
        with self.inputs.progress("Matching") as progress:
            maps = match_maps(*data, n_threads=self.inputs.num_threads, progress=progress)
        if not maps.mask.any():
            raise InputError(
                "The reconstructed images are zero everywhere, as happens when the low-rank penalty is too "
                "strong. Lower --regularization."
            )
        self.warn(*quality.map_warnings(maps), *quality.field_warnings(maps.mask, b0, b1))
        self.record.update(
            {
                "B1Correction": "none" if b1 is None else "dictionary chosen by the B1 map",
                "MedianMismatch": round(float(np.median(maps.mismatch[maps.mask])), 4),
            }
        )
        return self.save(maps=np.stack([maps.t1, maps.t2, maps.pd * self.inputs.scale, maps.mismatch]))


class WriteMapsInputs(StepInputs):
    maps_file = File(exists=True, mandatory=True, desc="T1, T2, proton density and mismatch, (4, X, Y, Z)")
    pose_file = File(exists=True, mandatory=True, desc="millimetres along the trajectory's axes to RAS+")
    output = traits.Instance(Grid, mandatory=True, desc="the maps' grid")
    train = traits.Instance(PulseTrain, mandatory=True, desc="flip angles and timing")
    records = traits.List(traits.Dict, usedefault=True, desc="the earlier steps' facts")
    output_dir = traits.Str(mandatory=True, desc="root of the derivatives")
    prefix = traits.Str(mandatory=True, desc="path below the root, up to the suffix: sub-01/anat/sub-01")


class WriteMapsOutputs(StepOutputs):
    maps = traits.Dict(desc="each map's file by its BIDS ending")
    report = File(exists=True, desc="the HTML report")


class WriteMaps(ArrayStep):
    """Write the maps as BIDS derivatives, and their report."""

    input_spec = WriteMapsInputs
    output_spec = WriteMapsOutputs
    _always_run = True

    def execute(self) -> dict[str, Any]:
        root, affine = Path(self.inputs.output_dir), self.load("pose") @ self.inputs.output.affine
        t1, t2, pd, mismatch = self.load("maps")
        maps = TissueMaps(t1, t2, pd, mismatch, t1 > 0)
        self._measure_tissues(maps, affine)
        self.record = merge_facts([self.record, *self.inputs.records])
        write_dataset_description(root)
        files = {}
        for ending, values, metadata in (
            ("T1map", t1, {"Units": "s"}),
            ("T2map", t2, {"Units": "s"}),
            ("PDmap", pd, {"Units": "arbitrary"}),
            (
                "desc-synthetic_T1w",
                synthetic_t1w(maps),
                {"Units": "arbitrary", "Description": _SYNTHETIC_DESCRIPTION},
            ),
            ("desc-signal_mask", maps.mask, {"Type": "ROI"}),
        ):
            name = root / f"{self.inputs.prefix}_{ending}"
            files[ending] = str(save_image(f"{name}.nii.gz", values, affine))
            write_json(
                f"{name}.json", {**metadata, "SkullStripped": False, **stored_facts(self.record), **SOFTWARE}
            )
        stem = Path(self.inputs.prefix).name
        page = recon_page(stem, maps, affine, self.inputs.train, self.record)
        return {"maps": files, "report": write_text(root / f"{stem}_mrf3d.html", page)}

    def _measure_tissues(self, maps: TissueMaps, affine: np.ndarray) -> None:
        """Record the grey and white matter means, or a note on why there are none."""
        try:
            self.record["TissueMeans"] = quality.tissue_means(maps, affine, load_template)
        except InputError as error:
            text = (
                "The maps were written, but the report has no mean T1 and T2 of grey and white matter. "
                f"The synthetic T1w could not be segmented, because {error}."
            )
            self.note(Message("recon-no-tissues", text))
