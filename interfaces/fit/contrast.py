"""The step that measures how much of a lesion's contrast a run's CBF map keeps."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.io.images import load_image
from ...models.estimators.contract import Estimate
from ...models.quality.contrast import measure_contrast_kept
from ..base import StepOutputs
from .base import EstimatorFit, EstimatorInputs

_UNSMOOTHED_CBF = ("desc-unsmoothed_cbf.nii.gz", "desc-relativeunsmoothed_cbf.nii.gz")


class _Inputs(EstimatorInputs):
    cbf_file = File(exists=True, mandatory=True, desc="3D: the CBF that the estimator gave for these inputs")
    predicted_file = File(exists=True, mandatory=True, desc="4D: its fitted differences")
    fit_files = traits.List(File(exists=True), mandatory=True, desc="its derivatives, for unsmoothed CBF")
    fit_record = traits.Dict(mandatory=True, desc="its record, for the dispersion and any relative scale")
    registration_record = traits.Dict(desc="of the registration, for the readout's blur")


class MeasureContrast(EstimatorFit):
    """Fit a run again with lesions inserted, and record ``ContrastKept`` unless the mask is too small."""

    input_spec = _Inputs
    output_spec = StepOutputs  # type: ignore[assignment]

    def execute(self) -> dict[str, Any]:
        data, options = self.load_input_again(), self.options()
        if options.get("dispersion") == "auto":  # a few lesions would not change it, so this saves time
            options["dispersion"] = self.inputs.fit_record["Dispersion"]
        blur = (self.given("registration_record") or {}).get("ReadoutBlur", {}).get("FactorPerVoxel", ())
        if kept := measure_contrast_kept(
            data, self._first_fit(), partial(self.estimator.fit, **options), blur
        ):
            self.record["ContrastKept"] = kept.in_map
            if kept.unsmoothed is not None:
                self.record["ContrastKeptUnsmoothed"] = kept.unsmoothed
        return {}

    def _first_fit(self) -> Estimate:
        """Load the first fit's CBF and fitted signal, as they were before any relative scaling."""
        record = self.inputs.fit_record

        def cbf_from(path: str) -> dict[str, np.ndarray]:
            return {"cbf": load_image(path, ndim=3).data[self.mask] * record.get("RelativeCBFUnit", 1.0)}

        unsmoothed = [path for path in self.inputs.fit_files if Path(path).name in _UNSMOOTHED_CBF]
        return Estimate(
            maps=cbf_from(self.inputs.cbf_file),
            sd={},
            predicted=load_image(self.inputs.predicted_file, ndim=4).data[self.mask],
            model=record["Model"],
            equation=record["Equation"],
            unsmoothed=cbf_from(unsmoothed[0]) if unsmoothed else {},
        )
