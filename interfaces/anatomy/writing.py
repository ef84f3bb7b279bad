"""Publishing a subject's anatomy."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, traits

from ...formats.anatomy.spaces import TEMPLATE
from ...formats.io.atomic import write_bytes
from ..base import Step, StepInputs
from .preparation import AnatomyOutputs

_OWN_ENDING = re.compile(
    r"(dseg|desc-preproc_T1w|desc-brain_mask|label-(GM|WM|CSF)_probseg)\.(nii\.gz|json)"
    rf"|from-(T1w_to-{TEMPLATE}|{TEMPLATE}_to-T1w)_mode-image_xfm\.h5"
)


class WriteAnatomyInputs(StepInputs):
    """Inputs of ``WriteAnatomy``."""

    anatomy_file = File(exists=True, mandatory=True, desc="passed on once the files are in place")
    files = traits.List(File(exists=True), usedefault=True, desc="each named by its BIDS ending")
    named_files = traits.List(File(exists=True), desc="connected so that Nipype does not delete them")
    prefix = traits.Str(mandatory=True, desc="sub-01 or sub-01_ses-a")
    t1w = File(mandatory=True, desc="what the files were made from")
    output_dir = traits.Either(None, Directory(), usedefault=True, desc="with None nothing is written")


class WriteAnatomy(Step):
    """Copy a subject's anatomical derivatives to its ``anat`` folder."""

    input_spec = WriteAnatomyInputs
    output_spec = AnatomyOutputs
    _always_run = True  # The cache cannot know whether the output folder still has the files.

    def execute(self) -> dict[str, Any]:
        """Files that are already there and the same are left untouched."""
        if self.inputs.output_dir:
            self._write(Path(self.inputs.output_dir, *self.inputs.prefix.split("_"), "anat"))
        return {"anatomy_file": self.inputs.anatomy_file}

    def _write(self, folder: Path) -> None:
        prefix = f"{self.inputs.prefix}_"
        files = {folder / (prefix + path.name): path for path in map(Path, self.inputs.files)}
        # Files made from another T1w would pass for one set with these, unless they are this run's input.
        if Path(self.inputs.t1w).parent.resolve() != folder.resolve():
            for path in set(folder.glob(f"{prefix}*")) - set(files):
                if _OWN_ENDING.fullmatch(path.name.removeprefix(prefix)):
                    path.unlink(missing_ok=True)
        for target, path in files.items():
            write_bytes(target, path.read_bytes())
