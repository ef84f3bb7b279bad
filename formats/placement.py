"""Where the voxels of an output space or an atlas lie in an ASL run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..messages import Message
from ..models.anatomy.volume import Volume, move
from .anatomy import AnatomySource, Space
from .anatomy_manifest import load_volume, upright
from .atlas import Atlas, is_adult_mni
from .images import load_image
from .spaces import NATIVE, T1W, TEMPLATE, OutputSpace
from .transforms import map_grid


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
            if not grids:
                raise InputError(f"the derivatives have no space-{space.name} image to give its grid")
            res = space.res.lstrip("0")
            image = load_image(grids.get(res) or grids.get("") or grids.get("2") or grids[min(grids)], 3)
            # As stored, so that our maps match the derivatives voxel for voxel.
            reference = Volume(image.data, image.affine)
            if not space.res or res in grids:
                return reference
            reference = upright(reference)
        if space.res == "native" or (space.name == T1W and not space.res):
            return reference.grid(upright(self.asl).spacing)
        if space.voxel_size is None:
            raise InputError(f"the derivatives have no res-{space.res} image, and that is not a voxel size")
        return reference.grid(space.voxel_size)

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
