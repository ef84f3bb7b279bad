"""Where the voxels of an output space or an atlas lie in an ASL run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec

from ..errors import InputError
from ..messages import Message
from ..models.anatomy.volume import Volume, move
from .anatomy import AnatomySource, Space
from .anatomy_manifest import load_volume, upright
from .atlas import Atlas, is_adult_mni
from .images import load_image
from .spaces import NATIVE, T1W, TEMPLATE, OutputSpace
from .transforms import map_grid, read_itk_affine, warp_grid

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

    def points(self, space: str, grid: Volume) -> np.ndarray:
        """The ASL's world points (X, Y, Z, 3) for each voxel of a grid in a space."""
        if space == NATIVE:
            return grid.points()
        in_t1w = (
            grid.points() if space == T1W else map_grid(self._space(space).transform, grid.shape, grid.affine)
        )
        self._registered()
        assert self.to_asl is not None
        return move(self.to_asl, in_t1w)

    def grid(self, space: OutputSpace) -> Volume:
        """The grid to write a space's maps on."""
        if space.name == T1W:
            reference = load_volume(self._registered().t1w)
        else:
            grids = {res.lstrip("0"): path for res, path in self._space(space.name).grids}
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
        if atlas.space is not None:
            known = [space.name for space in self.anatomy.spaces] if self.anatomy else []
            if atlas.space in (*known, TEMPLATE) or not is_adult_mni(atlas.space):
                return atlas.space, None
            return TEMPLATE, (
                Message(
                    "atlas-space-approximated",
                    f"{atlas.image.name} is in {atlas.space} space and was placed as if in {TEMPLATE}, "
                    "which can differ by a few millimetres. Pass --derivatives with that space to place it "
                    "exactly.",
                )
            )
        if _same_grid(labels, upright(self.asl)):
            return NATIVE, None
        space = T1W if _same_grid(labels, load_volume(self._registered().t1w)) else TEMPLATE
        return space, (
            Message(
                "atlas-space-assumed",
                f"{atlas.image.name} does not state its space and was taken to be in {space}. "
                f"Put _space-{space}, or the right space, in its name.",
            )
        )

    def _registered(self) -> AnatomySource:
        if self.anatomy is None or self.to_asl is None:
            raise InputError("this run is not registered to a T1w")
        return self.anatomy

    def _space(self, name: str) -> Space:
        spaces = {space.name: space for space in self._registered().spaces}
        if name not in spaces:
            raise InputError(f"this subject has no transform to {name}; it has {', '.join([T1W, *spaces])}")
        return spaces[name]


def _same_grid(first: Volume, second: Volume) -> bool:
    return first.shape == second.shape and np.allclose(first.affine, second.affine, atol=0.01)
