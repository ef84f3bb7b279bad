"""From a run's field map to its field on the run's grid."""

from __future__ import annotations

from nipype import IdentityInterface, Node, Workflow

from ...formats.bids.field_sources import FieldSource
from ...interfaces.preprocessing.distortion import EstimateField
from ...interfaces.preprocessing.field_placement import PlaceField

_RUN_FIELDS = ("series_file", "acquisition", "m0_files", "transforms", "m0_transforms")


def init_distortion_wf(source: FieldSource, name: str = "distortion_wf") -> Workflow:
    """Estimate a run's field. It moves nothing: give both outputs to ``ResampleRun``.

    Parameters
    ----------
    source
        The ``source`` of ``aslflow.formats.find_fieldmap(run)``.
    name
        Of the workflow.

    Returns
    -------
    Workflow
        Not yet run.

    Notes
    -----
    ``inputnode`` needs ``series_file`` and ``acquisition``, and takes ``m0_files`` and ``EstimateMotion``'s
    ``transforms`` and ``m0_transforms``. ``outputnode`` has ``m0_transforms``, and ``field_file``: Hz on the
    undistorted ASL grid, or None if the field is not to be applied.
    """
    inputnode = Node(IdentityInterface(list(_RUN_FIELDS), mandatory_inputs=False), "inputnode")
    estimate = Node(EstimateField(source=source, source_files=list(source.files)), "estimate_field")
    # A replaced input can keep its size and date.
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
