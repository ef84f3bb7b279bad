"""The anatomical workflow, which runs once for all the runs that share a T1w."""

from __future__ import annotations

from nipype import IdentityInterface, Node, Workflow

from ...formats.anatomy.discovery import AnatomySource
from ...formats.anatomy.spaces import BRIDGED, TEMPLATE, parse_spaces
from ...formats.atlases.atlas import describe_atlas, is_adult_mni
from ...interfaces.anatomy.preparation import PrepareAnatomy
from ...interfaces.anatomy.writing import WriteAnatomy
from ..settings import Settings

MEMORY_GB = 1.5


def init_anatomy_wf(source: AnatomySource, settings: Settings, name: str = "anatomy_wf") -> Workflow:
    """Prepare a T1w, and write what is made of it to ``anat`` under ``settings.output_dir``.

    Parameters
    ----------
    source
        From ``aslflow.formats.find_anatomy``.
    settings
        The same as those of the runs that will use it.
    name
        Of the workflow.

    Returns
    -------
    Workflow
        It has no ``inputnode``. ``outputnode.anatomy_file`` is the manifest that a run's workflow takes.
    """
    step = PrepareAnatomy(
        source=source,
        source_files=[str(path) for path in source.files],
        to_template=_needs_template(source, settings),
        num_threads=settings.omp_nthreads,
    )
    prepare = Node(step, name="prepare_anatomy", mem_gb=MEMORY_GB)
    output_dir = settings.output_dir and str(settings.output_dir)
    write = Node(WriteAnatomy(prefix=source.name, t1w=str(source.t1w), output_dir=output_dir), name="anatomy")
    outputnode = Node(IdentityInterface(["anatomy_file"]), name="outputnode")
    workflow = Workflow(name)
    workflow.connect(
        [
            (prepare, write, [("anatomy_file", "anatomy_file"), ("derivatives", "files")]),
            (prepare, write, [("named_files", "named_files")]),
            (write, outputnode, [("anatomy_file", "anatomy_file")]),
        ]
    )
    return workflow


def _needs_template(source: AnatomySource, settings: Settings) -> bool:
    if source.mask is None or settings.calibration == "csf":
        return True
    missing = {describe_atlas(path).space for path in settings.atlas} - {
        space.name for space in source.spaces
    }
    requested = parse_spaces(settings.output_spaces or [TEMPLATE])
    bridged = set(BRIDGED) - {space.name for space in source.spaces}
    return any(space.name in (TEMPLATE, *bridged) for space in requested) or any(
        space is None or is_adult_mni(space) for space in missing
    )
