"""Which of a person's surfaces a run uses."""

from __future__ import annotations

from ..formats.anatomy.discovery import AnatomySource
from ..formats.anatomy.freesurfer import SubjectSurfaces, find_surfaces
from ..formats.anatomy.spaces import parse_meshes
from ..formats.bids.layout import entities
from ..formats.bids.run import Run
from .settings import Settings


def surfaces_of_run(run: Run, settings: Settings, anatomy: AnatomySource | None) -> SubjectSurfaces | None:
    """Return the person's own surfaces, if the settings ask for surface maps and the derivatives have any."""
    if anatomy is None or not parse_meshes(settings.output_spaces, settings.cifti_output):
        return None
    return find_surfaces(settings.derivatives, anatomy, entities(run.image).get("ses"))
