"""The workflow that estimates a run's susceptibility distortion."""

from __future__ import annotations

from nipype import IdentityInterface, Node, Workflow

from ...formats.bids.field_sources import FieldSource
from ...interfaces.preprocessing.distortion import EstimateField, PlaceField

_RUN_FIELDS = ("series_file", "acquisition", "m0_files", "transforms", "m0_transforms")


def init_distortion_wf(source: FieldSource, name: str = "distortion_wf") -> Workflow:
    """Build a workflow that estimates the off-resonance field and registers it to a run.

    It resamples nothing: connect both of its outputs to ``ResampleRun``.

    Parameters
    ----------
    source
        The ``source`` of ``aslflow.formats.find_fieldmap(run)``.
    name
        The name of the workflow.

    Returns
    -------
    Workflow
        Not yet run.

    Notes
    -----
    Inputs, on ``inputnode``:

    - ``series_file``, ``acquisition``: the uncorrected 4D series and its timing table.
    - ``m0_files`` (optional): separate M0 images.
    - ``transforms``, ``m0_transforms`` (optional): from ``EstimateMotion``.

    Outputs, on ``outputnode``:

    - ``field_file``: the field in Hz on the undistorted ASL grid, or None if it is not to be applied.
    - ``m0_transforms``: estimated again for an M0 whose phase encoding differs from the series'.
    """
    inputnode = Node(IdentityInterface(list(_RUN_FIELDS), mandatory_inputs=False), "inputnode")
    estimate = Node(EstimateField(source=source, source_files=list(source.files)), "estimate_field")
    # Hash the contents, because a replaced field map can keep its size and date.
    estimate.config = {"execution": {"hash_method": "content"}}
    place = Node(PlaceField(source=source), "place_field")
    outputnode = Node(IdentityInterface(["field_file", "m0_transforms"]), "outputnode")

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, place, [(field, field) for field in _RUN_FIELDS]),
        (estimate, place, [("field_file", "field_file"), ("image_file", "image_file")]),
        (place, outputnode, [("field_file", "field_file"), ("m0_transforms", "m0_transforms")]),
    ])  # fmt: skip
    return workflow
