"""Draw the atlas of arterial territories, and compare it with two published ones.

The atlas is model-labelled: a language model wrote down where named structures lie in the template, and which
artery usually supplies each. Every voxel then goes to the nearest of these
landmarks along a path through brain tissue, so that borders follow the fissures and the tentorium. Nothing is
fitted to another atlas.
"""

from __future__ import annotations

from itertools import product
from pathlib import Path

import numpy as np
from harness import parser, print_table
from scipy import ndimage, sparse

from aslflow.formats.anatomy.manifest import load_volume
from aslflow.formats.anatomy.placement import between
from aslflow.formats.anatomy.spaces import TEMPLATE
from aslflow.formats.anatomy.template import load_template
from aslflow.formats.atlases.catalogue import FSL_SPACE, TERRITORIES_FILE
from aslflow.formats.atlases.territories import BORDER_ZONES, TERRITORIES
from aslflow.formats.io.images import save_image
from aslflow.formats.io.tables import write_table
from aslflow.models.anatomy.volume import Volume, dice
from aslflow.models.numerics.resampling import transform_points

# Positions in mm in the right hemisphere of the symmetric template.
LANDMARKS = {
    "ACA": {
        "gyrus rectus and medial orbital gyrus": [(6, 22, -20), (7, 42, -22), (15, 36, -18), (14, 58, -16)],
        "frontal pole": [(8, 66, 0), (19, 64, 4), (16, 58, 24)],
        "superior frontal gyrus": [(18, 44, 40), (19, 26, 52), (19, 6, 62), (19, -10, 68)],
        "medial frontal cortex": [(5, 52, 14), (5, 34, 40), (5, 6, 56)],
        "paracentral lobule": [(5, -26, 62), (17, -28, 70), (17, -44, 68)],
        "precuneus": [(6, -52, 50), (6, -64, 48), (16, -60, 60), (7, -56, 34)],
        "cingulate gyrus": [(5, 36, 4), (5, 22, 30), (5, -6, 40), (5, -34, 38)],
        "corpus callosum": [(4, 28, 8), (5, 6, 26), (5, -20, 28)],
        "medial white matter": [(17, 38, 8), (17, 24, 28), (16, 0, 42), (16, -24, 48), (17, -46, 44)],
        "head of the caudate and septum": [(9, 14, -4), (11, 16, 8), (3, 4, 2)],
    },
    "MCA": {
        "lateral orbital gyri": [(31, 36, -14), (33, 52, -10), (44, 34, -12), (28, 18, -20)],
        "middle frontal gyrus": [(35, 56, 8), (33, 46, 26), (35, 30, 40), (35, 12, 52)],
        "inferior frontal gyrus": [(50, 34, 6), (52, 14, 18)],
        "precentral and postcentral gyri": [(35, -8, 60), (35, -26, 62), (54, -8, 38), (34, -42, 62)],
        "inferior parietal lobule": [(58, -34, 36), (46, -62, 38), (33, -60, 52), (33, -76, 38)],
        "lateral occipital cortex": [(38, -84, 16), (48, -74, 4), (40, -86, 0)],
        "temporal pole": [(40, 16, -30), (30, 8, -38), (46, 2, -38)],
        "lateral temporal gyri": [(58, -10, -2), (62, -34, 4), (58, -18, -24), (60, -42, -14), (56, -60, -6)],
        "insula": [(38, 14, 0), (38, -12, 6)],
        "striatum and internal capsule": [(24, 8, 0), (28, -10, 4), (20, -2, 10), (17, 0, 21)],
        "corona radiata": [(29, 30, 12), (28, 12, 28), (27, -12, 32), (29, -32, 34), (31, -52, 30)],
        "temporal white matter": [(42, -8, -16), (42, -32, -2), (38, -52, 8), (34, -68, 18)],
    },
    "PCA": {
        "cuneus": [(6, -74, 28), (8, -88, 30), (18, -80, 36), (18, -92, 20)],
        "calcarine cortex and occipital pole": [(10, -66, 10), (8, -86, 2), (16, -100, 0), (28, -96, -6)],
        "lingual gyrus": [(14, -52, -2), (12, -70, -4), (18, -84, -11)],
        "fusiform gyrus": [(34, -76, -13), (32, -56, -13), (42, -52, -19), (36, -36, -21), (36, -18, -30)],
        "inferior temporal gyrus, medial part": [(48, -34, -25), (44, -66, -14)],
        "hippocampus and parahippocampal gyrus": [(26, -18, -18), (28, -34, -6), (22, -34, -14)],
        "thalamus": [(8, -12, 6), (15, -20, 6), (16, -30, 4)],
        "splenium and retrosplenial cortex": [(4, -38, 16), (8, -50, 14), (18, -60, 20)],
        "occipital white matter": [(24, -76, 8), (26, -54, 6)],
    },
    "VBA": {
        "brainstem": [(5, -24, -14), (8, -26, -30), (4, -38, -50), (3, -44, -66)],
        "vermis": [(2, -48, -8), (2, -60, -6), (2, -72, -16), (2, -60, -36)],
        "superior cerebellum": [
            (14, -48, -16),
            (14, -68, -18),
            (24, -36, -26),
            (28, -54, -24),
            (30, -70, -23),
        ],
        "lateral cerebellum": [(38, -44, -32), (46, -58, -30), (40, -74, -26), (20, -84, -24)],
        "inferior cerebellum": [(18, -40, -42), (36, -56, -50), (18, -70, -48), (32, -80, -40)],
    },
}
BORDER_ZONE_MM = 4.0  # on each side of the border between two cerebral territories
_LEAST_TISSUE = 0.3  # limits the cost of a step through CSF
_VENTRICLE_CSF = 0.8  # voxels deep in the brain with more CSF than this get no label
_DEEP_BELOW_MM = 30.0  # borders below this height and among the basal ganglia are no watershed


def nearest_artery(tissue: Volume, region: np.ndarray) -> np.ndarray:
    """Number each voxel of ``region`` by its nearest landmark's artery, from 1. Paths avoid CSF."""
    number = np.full(region.shape, -1)
    number[region] = np.arange(region.sum())
    cost, voxels, edges = np.maximum(tissue.data, _LEAST_TISSUE)[region] ** -2.0, np.argwhere(region), []
    for offset in list(product((-1, 0, 1), repeat=3))[:13]:
        other = np.pad(number, 1, constant_values=-1)[tuple((voxels + offset + 1).T)]
        (own,) = np.nonzero(other >= 0)
        edges.append((np.linalg.norm(offset) * (cost[own] + cost[other[own]]), own, other[own]))
    lengths, starts, ends = map(np.concatenate, zip(*edges, strict=True))
    graph = sparse.csr_matrix((lengths, (starts, ends)), shape=(len(voxels),) * 2)
    distances = []
    for artery in TERRITORIES:
        points = np.array([point for points in LANDMARKS[artery].values() for point in points], float)
        seeds = number[tuple(np.rint(transform_points(np.linalg.inv(tissue.affine), points)).astype(int).T)]
        distances.append(sparse.csgraph.dijkstra(graph, False, seeds[seeds >= 0], min_only=True))
    arteries = np.zeros(region.shape, int)
    arteries[region] = np.argmin(distances, axis=0) + 1
    return arteries


def draw() -> tuple[Volume, np.ndarray]:
    """Return the atlas, and each voxel's artery (from 1) before the border zones are cut out."""
    template = load_template().around_brain
    grid = template.t1w
    x, y, z = np.moveaxis(grid.points(), -1, 0)
    right = nearest_artery(grid.with_data(template.tissues[..., :2].sum(axis=-1)), template.brain & (x >= 0))
    mirrored = grid.with_data(right).sample(grid.points() * [-1, 1, 1], order=0)
    arteries = np.where(x >= 0, right, mirrored)
    votes = [ndimage.gaussian_filter((arteries == k + 1).astype(float), 1.5) for k in range(len(TERRITORIES))]
    # Voxels on the midline belong to neither side.
    arteries = (np.argmax(votes, axis=0) + 1) * (arteries > 0) * (x != 0)
    labels = arteries * ~(template.inner & (template.tissues[..., 2] > _VENTRICLE_CSF))
    deep = (np.abs(x) < 36) & (y > -36) & (y < 24) & (z < _DEEP_BELOW_MM)
    for number, pair in enumerate(BORDER_ZONES.values(), len(TERRITORIES) + 1):
        first, second = (arteries == list(TERRITORIES).index(name) + 1 for name in pair)
        near_first, near_second = (grid.with_data(part).dilated(BORDER_ZONE_MM) for part in (first, second))
        labels[(first & near_second | second & near_first) & ~deep & (labels > 0)] = number
    return grid.with_data(np.where(labels > 0, 2 * labels - (x < 0), 0).astype(np.uint8)), arteries


def write(atlas: Volume) -> None:
    """Write the atlas and its table into the package."""
    names = [f"{region} {side}" for region in (*TERRITORIES, *BORDER_ZONES) for side in ("left", "right")]
    save_image(TERRITORIES_FILE, atlas.data, atlas.affine)
    table = TERRITORIES_FILE.with_name(TERRITORIES_FILE.name.replace(".nii.gz", ".tsv"))
    write_table(table, {"index": [str(n + 1) for n in range(len(names))], "name": names})


def compare(atlas: Volume, arteries: np.ndarray, folder: Path) -> None:
    """Print each territory's Dice overlap with the published atlases, where both label the brain."""
    points = between(TEMPLATE, FSL_SPACE, atlas.points())
    liu = load_volume(folder / "arterial/atlas-Arterial_space-MNI152NLin6Asym_dseg.nii.gz").sample(points, 0)
    hcp = load_volume(folder / "hcpasl/vascular_territories_atlas.nii.gz").sample(points, 0)
    side, whole, rows = np.sign(atlas.points()[..., 0]), (atlas.data + 1) // 2, []
    # Liu's labels at the level of the four arteries, without the ventricles.
    for number, (name, low, high) in enumerate(
        (("ACA", 1, 4), ("MCA", 5, 16), ("PCA", 17, 24), ("VBA", 25, 30))
    ):
        both, theirs = (arteries > 0) & (liu > 0) & (liu <= 30), (liu >= low) & (liu <= high)
        scores = (dice((ours == number + 1) & both, theirs & both) for ours in (arteries, whole))
        rows.append(["Liu 2023", name, *(f"{score:.2f}" for score in scores)])
    both = (arteries > 0) & (hcp > 0)
    for name, theirs, members, sign in (
        ("ACA + MCA, left", 1, (1, 2), -1),
        ("ACA + MCA, right", 2, (1, 2), 1),
    ):
        scores = (
            dice(np.isin(ours, (*members, 5)) & (side == sign) & both, (hcp == theirs) & both)
            for ours in (arteries, whole)
        )
        rows.append(["HCP-ASL", name, *(f"{score:.2f}" for score in scores)])
    scores = (dice(np.isin(ours, (3, 4)) & both, (hcp == 3) & both) for ours in (arteries, whole))
    rows.append(["HCP-ASL", "PCA + VBA", *(f"{score:.2f}" for score in scores)])
    print_table(["Atlas", "Territory", "Dice, border zones shared out", "Dice, as shipped"], rows)


def main() -> None:
    """Draw the atlas and score it. With --write, also replace the package's copy."""
    options = parser(__doc__)
    options.add_argument("--write", action="store_true")
    chosen = options.parse_args()
    atlas, arteries = draw()
    if chosen.write:
        write(atlas)
    compare(atlas, arteries, chosen.data / "atlases")


if __name__ == "__main__":
    main()
