"""A run's registration to its anatomy, partial-volume correction, other spaces and regional tables.

The steps are imported inside the builders, so that a run without anatomy does not wait for their imports.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from nipype import Node, Workflow

from ...formats.anatomy.user_transform import transform_for
from ...formats.atlases.atlas import describe_atlas
from ...formats.bids.layout import entities
from .wiring import connect, gather_results, make_inputnode, make_outputnode


def init_coregistration_wf(
    image: Path,
    t1w: Path,
    *,
    user_transforms: tuple[Path, ...],
    user_mask: bool,
    num_threads: int,
    name: str = "coregistration_wf",
) -> Workflow:
    """Build a workflow that registers a run to its T1w, and brings the tissue fractions to the ASL grid.

    Parameters
    ----------
    image, t1w
        The ASL image and the original T1w image.
    user_transforms
        The files of ``--asl-to-t1w``. One that matches this run's name replaces the registration.
    user_mask
        Whether the user supplied the mask, which may then cover only part of the brain.
    num_threads, name
        The threads for one step, and the workflow's name.

    Inputs
    ------
    anatomy_file
        The manifest from ``init_anatomy_wf``.
    acquisition, reference_file, mask_file
        From ``init_preprocessing_wf``.
    perfusion_file
        Optional: the 3D mean of control minus label.

    Outputs
    -------
    transform_file
        The ITK transform that brings images from the ASL reference to the T1w.
    tissue_file, seen_tissue_file
        4D fractions of grey matter, white matter and CSF; and the same, blurred like the ASL images.
    derivatives, record
        The files to publish and the facts to record, from all steps.
    """
    from ...interfaces.anatomy.coregistration import Coregister
    from ...interfaces.anatomy.partial_volume import EstimateBlur

    inputnode = make_inputnode(
        ["anatomy_file", "acquisition", "reference_file", "mask_file", "perfusion_file"]
    )
    outputnode = make_outputnode(["transform_file", "tissue_file", "seen_tissue_file"])
    step = Coregister(
        user_mask=user_mask,
        user_transform_file=transform_for(image, user_transforms),
        original_t1w_file=str(t1w),
        num_threads=num_threads,
    )
    register = Node(step, "coregistration", mem_gb=1.0)
    blur = Node(EstimateBlur(), "blur")

    workflow = Workflow(name)
    connect(workflow, [
        (inputnode, register, ["anatomy_file", "reference_file", "mask_file", "perfusion_file"]),
        (inputnode, blur, ["acquisition", "mask_file", "perfusion_file"]),
        (register, blur, ["tissue_file"]),
        (register, outputnode, ["transform_file", "tissue_file"]),
        (blur, outputnode, ["seen_tissue_file"]),
    ])  # fmt: skip
    gather_results(workflow, outputnode)
    return workflow


def init_spaces_wf(
    image: Path,
    output_spaces: Sequence[str],
    atlases: Sequence[Path],
    *,
    has_anatomy: bool,
    name: str = "spaces_wf",
) -> Workflow:
    """Build a workflow that corrects maps for partial volume, resamples them, and averages them by region.

    Parameters
    ----------
    image
        The ASL image, whose subject and session select among subject-specific atlases.
    output_spaces, atlases
        The values of ``--output-spaces`` and ``--atlas``.
    has_anatomy
        Without anatomy there are no tissue fractions, and so no partial-volume correction.
    name
        The workflow's name.

    Inputs
    ------
    maps, sds, parameters, conditions, fit_files
        From ``init_fit_wf``.
    mask_file, m0_file, relative
        The brain mask, the M0 that was used, and whether CBF has no absolute scale.
    anatomy_file, tissue_file, seen_tissue_file, transform_file
        With anatomy: the manifest from ``init_anatomy_wf``, and the outputs of ``init_coregistration_wf``.

    Outputs
    -------
    corrected_files
        With anatomy: the derivatives of partial-volume correction.
    derivatives, record
        The files to publish and the facts to record, from all steps.
    """
    from ...interfaces.anatomy.partial_volume import CorrectPartialVolume

    for_both = ["maps", "parameters", "mask_file", "relative", "tissue_file"]
    for_correction = ["sds", "m0_file", "seen_tissue_file"]
    for_spaces = ["anatomy_file", "transform_file", "conditions", "fit_files"]
    inputnode = make_inputnode([*for_both, *for_correction, *for_spaces], relative=False)
    outputnode = make_outputnode(["corrected_files"])
    correction = Node(CorrectPartialVolume(), "partial_volume") if has_anatomy else None
    spaces = spatial_outputs_node(image, output_spaces, atlases)

    workflow = Workflow(name)
    connect(workflow, [
        (inputnode, correction, [*for_both, *for_correction]),
        (inputnode, spaces, [*for_both, *for_spaces]),
        (correction, spaces, ["corrected"]),
        (correction, outputnode, [("derivatives", "corrected_files")]),
    ])  # fmt: skip
    gather_results(workflow, outputnode)
    return workflow


def spatial_outputs_node(image: Path, output_spaces: Sequence[str], atlases: Sequence[Path]) -> Node:
    """Return the node that writes other spaces and regional tables, with the atlases that suit this image."""
    from ...interfaces.anatomy.spaces import SpatialOutputs

    labels, described = entities(image), map(describe_atlas, dict.fromkeys(atlases))
    applicable = [atlas for atlas in described if atlas.applies_to(labels["sub"], labels.get("ses"))]
    step = SpatialOutputs(
        output_spaces=list(output_spaces),
        atlases=applicable,
        atlas_files=[path for atlas in applicable for path in (atlas.image, atlas.table) if path],
    )
    return Node(step, "spaces", mem_gb=1.0)
