"""Where the voxels of an output space or an atlas lie in an ASL run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec

from ...errors import InputError
from ...messages import Message
from ...models.anatomy.volume import Volume
from ...models.numerics.resampling import move
from ..atlases.atlas import Atlas, is_adult_mni
from ..atlases.catalogue import FSL_SPACE
from ..atlases.images import check_in_template
from ..io.images import load_image
from ..io.transforms import map_points, read_itk_affine, warp_grid
from .bridges import between
from .discovery import AnatomySource, Space
from .manifest import load_volume, upright
from .spaces import BRIDGED, NATIVE, T1W, TEMPLATE, OutputSpace

_DEFAULT_MM = 2.0
# Shape and first voxel by ``res``, as TemplateFlow has them, so that maps match fMRIPrep's voxel for voxel.
_TEMPLATE_GRIDS: dict[str, dict[str, tuple]] = {
    "MNI152NLin2009cAsym": {
        "1": ((193, 229, 193), (-96, -132, -78)),
        "2": ((97, 115, 97), (-96.5, -132.5, -78.5)),
    },
    "MNI152NLin6Asym": {"1": ((182, 218, 182), (-91, -126, -72)), "2": ((91, 109, 91), (-90, -126, -72))},
}


@dataclass(frozen=True, eq=False)
class Placement:
    """A run's grid, and its anatomy if the two were registered; ``to_asl`` maps the T1w's points."""

    asl: Volume
    anatomy: AnatomySource | None = None
    to_asl: np.ndarray | None = None

    def route(self, space: str) -> str:
        """The space whose transform serves this one: itself, or the template for want of its own."""
        return TEMPLATE if space not in (NATIVE, T1W) and self._is_bridged(space) else space

    def locate(self, space: str, points: np.ndarray) -> np.ndarray:
        """The ASL's world points for those (..., 3) of a space."""
        if space == NATIVE:
            return points
        self._registered()
        if space != T1W:
            route = self.route(space)
            points = map_points(self._space(route).transform, between(space, route, points))
        assert self.to_asl is not None
        return move(self.to_asl, points)

    def grid(self, space: OutputSpace) -> Volume:
        """The grid to write a space's maps on."""
        if space.name == T1W:
            reference = load_volume(self._registered().t1w)
        else:
            given = () if self._is_bridged(space.name) else self._space(space.name).grids
            grids = {res.lstrip("0"): path for res, path in given}
            res = space.res.lstrip("0")
            if grids:
                image = load_image(grids.get(res) or grids.get("") or grids.get("2") or grids[min(grids)], 3)
                # As stored, so that our maps match the derivatives voxel for voxel.
                reference, exact = Volume(image.data, image.affine), res in grids
            else:
                reference, exact = self._grid_without_image(space.name, res)
            if exact or not space.res:
                return reference
            reference = upright(reference)
        if space.res == "native" or (space.name == T1W and not space.res):
            return reference.grid(upright(self.asl).spacing)
        if space.voxel_size is None:
            raise InputError(f"the derivatives have no res-{space.res} image, and that is not a voxel size")
        return reference.grid(space.voxel_size)

    def _grid_without_image(self, name: str, res: str) -> tuple[Volume, bool]:
        """For derivatives that hold only the transform; also whether it is the template's own ``res``."""
        if known := _TEMPLATE_GRIDS.get(name):
            spacing = res if res in known else "2"
            shape, origin = known[spacing]
            return Volume(np.zeros(shape, bool), from_matvec(int(spacing) * np.eye(3), origin)), res in known
        transform = self._space(name).transform
        if found := warp_grid(transform):  # A warp is stored on its template's grid.
            whole = upright(Volume(np.zeros(found[0], bool), found[1]))
        else:
            t1w = load_volume(self._registered().t1w)
            corners = move(t1w.affine, np.indices((2, 2, 2)).reshape(3, -1).T * t1w.shape)
            corners = move(np.linalg.inv(read_itk_affine(transform)), corners)
            shape = np.ceil(np.ptp(corners, axis=0)).astype(int)
            whole = Volume(np.zeros(shape, bool), from_matvec(np.eye(3), np.floor(corners.min(axis=0))))
        return (whole if res else whole.grid(_DEFAULT_MM)), False

    def atlas_space(self, atlas: Atlas, labels: Volume) -> tuple[str, Message | None]:
        """The space to take an atlas as being in, and what is in doubt about that."""
        if atlas.space is None and _same_grid(labels, upright(self.asl)):
            return NATIVE, None
        if atlas.space is None and _same_grid(labels, load_volume(self._registered().t1w)):
            return T1W, _assumed(atlas, T1W)
        return standard_space(
            atlas, labels, [space.name for space in self.anatomy.spaces] if self.anatomy else []
        )

    def _is_bridged(self, name: str) -> bool:
        """Whether a space is reached through the template, for want of a transform of its own."""
        known = [space.name for space in self._registered().spaces]
        return name in BRIDGED and name not in known and TEMPLATE in known

    def _registered(self) -> AnatomySource:
        if self.anatomy is None or self.to_asl is None:
            raise InputError("this run is not registered to a T1w")
        return self.anatomy

    def _space(self, name: str) -> Space:
        spaces = {space.name: space for space in self._registered().spaces}
        if name not in spaces:
            raise InputError(f"this subject has no transform to {name}; it has {', '.join([T1W, *spaces])}")
        return spaces[name]


def standard_space(atlas: Atlas, labels: Volume, known: Sequence[str] = ()) -> tuple[str, Message | None]:
    """Like ``atlas_space``, for an atlas on no subject's grid; ``known`` spaces have their own transform."""
    if atlas.space is None:
        check_in_template(atlas.image, labels)
        space = next((name for name in BRIDGED if _on_grid_of(name, labels)), TEMPLATE)
        return space, _assumed(atlas, space)
    if atlas.space in (*known, TEMPLATE, *BRIDGED) or not is_adult_mni(atlas.space):
        return atlas.space, None
    # The 2009 templates are a few millimetres larger than all the earlier ones.
    space = TEMPLATE if "2009" in atlas.space else FSL_SPACE
    return space, Message(
        "atlas-space-approximated",
        f"{atlas.image.name} is in {atlas.space} space and was placed as if in {space}, which can differ by "
        "a few millimetres. Pass --derivatives with that space to place it exactly.",
    )


def _assumed(atlas: Atlas, space: str) -> Message:
    return Message(
        "atlas-space-assumed",
        f"{atlas.image.name} does not state its space and was taken to be in {space}. "
        f"Put _space-{space}, or the right space, in its name.",
    )


def _on_grid_of(space: str, labels: Volume) -> bool:
    """SPM's grid at 1 mm is FSL's without its last voxels."""
    return any(
        np.abs(np.subtract(labels.shape, shape)).max() <= 1
        and np.allclose(labels.affine[:3, 3], origin, atol=1.1)
        for shape, origin in _TEMPLATE_GRIDS[space].values()
    )


def _same_grid(first: Volume, second: Volume) -> bool:
    return first.shape == second.shape and np.allclose(first.affine, second.affine, atol=0.01)
