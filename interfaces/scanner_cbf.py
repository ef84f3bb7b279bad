"""A run that holds nothing but the scanner's own CBF map."""

from __future__ import annotations

from typing import Any

from nipype.interfaces.base import File, traits

from ..formats.images import load_image
from ..messages import Message
from ..models.acquisition import Acquisition
from ..models.estimators.contract import UNITS
from .base import Step, StepInputs, StepOutputs


class _Inputs(StepInputs):
    series_file = File(exists=True, mandatory=True, desc="a series with cbf volumes")
    acquisition = traits.Instance(Acquisition, mandatory=True, desc="its timing table")
    mask_file = File(exists=True, mandatory=True, desc="the brain")


class _Outputs(StepOutputs):
    cbf_file = File(exists=True, desc="the mean of the cbf volumes, inside the mask")
    maps = traits.Dict(desc="BIDS suffix to file")


class ScannerCBF(Step):
    """Pass the scanner's CBF through."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        series = load_image(self.inputs.series_file, 4)
        cbf = series.data[..., self.inputs.acquisition.indices("cbf")].mean(axis=3)
        cbf *= load_image(self.inputs.mask_file, 3).data > 0
        text = "CBF is the scanner's own map, masked and otherwise unchanged."
        self.warn(Message("scanner-cbf", f"{text} Its model, constants and units could not be checked."))
        self.record.update({"Estimator": "scanner", "Model": text})
        self.describe("fit", text)
        path = self.publish_image("cbf", cbf, series.affine, Units=UNITS["cbf"])
        return {"cbf_file": path, "maps": {"cbf": str(path)}}
