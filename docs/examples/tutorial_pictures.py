"""The pictures of the tutorial and the README, from a finished run of the tutorial."""

from __future__ import annotations

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imread, imsave
from nilearn.datasets import load_mni152_template
from nilearn.image import resample_to_img

PATIENT = "sub-07"
HEIGHT = 18  # mm: the plane through both lesions
FLOW = "mL/100 g/min"


def axial(image: Path | nib.Nifti1Image) -> tuple[np.ndarray, list[float]]:
    """Return the axial slice through the lesions, with the left on the left, and its extent in mm."""
    image = nib.as_closest_canonical(nib.load(image) if isinstance(image, Path) else image)
    step, origin = np.diag(image.affine)[:3], image.affine[:3, 3]
    first, last = origin - step / 2, origin + step * (np.array(image.shape[:3]) - 0.5)
    plane = image.get_fdata()[:, :, round((HEIGHT - origin[2]) / step[2])]
    return plane.swapaxes(0, 1), [first[0], last[0], first[1], last[1]]


def show(
    axes: Axes, plane: np.ndarray, extent: list[float], title: str, unit: str = "", **style: Any
) -> None:
    drawn = axes.imshow(plane, extent=extent, origin="lower", interpolation="nearest", **style)
    axes.set(title=title, xlim=(-82, 82), ylim=(-114, 82), xticks=[], yticks=[], facecolor="black")
    for side, x in (("L", 0.03), ("R", 0.92)):
        axes.text(x, 0.92, side, color="white", transform=axes.transAxes)
    if unit:
        axes.figure.colorbar(drawn, ax=axes, location="bottom", label=unit, shrink=0.9, pad=0.03, aspect=14)


def differences(study: Path) -> Figure:
    series, extent = axial(study / f"bids/{PATIENT}/perf/{PATIENT}_asl.nii.gz")
    pairs = series[..., 1::2] - series[..., ::2]
    means = pairs.reshape(*pairs.shape[:2], -1, 6).mean(axis=2)
    figure = Figure((10, 2.3), layout="constrained")
    for index, (axes, delay) in enumerate(
        zip(figure.subplots(1, 6), (0.25, 0.7, 1.15, 1.6, 2.05, 2.5), strict=True)
    ):
        show(axes, means[..., index], extent, f"{delay} s", cmap="gray", vmin=0, vmax=means.max())
    return figure


def maps(study: Path) -> Figure:
    result = study / f"results/{PATIENT}/perf"
    brain = axial(result / f"{PATIENT}_desc-brain_mask.nii.gz")[0] > 0
    panels = (
        ("True CBF", study / "dicom/truth", "cbf", FLOW, "inferno", 0, 100),
        ("Estimated CBF", result, "cbf", FLOW, "inferno", 0, 100),
        ("True transit time", study / "dicom/truth", "att", "s", "viridis", 0.5, 1.8),
        ("Estimated transit time", result, "att", "s", "viridis", 0.5, 1.8),
    )
    figure = Figure((10, 4.0), layout="constrained")
    for axes, (title, folder, suffix, unit, colours, low, high) in zip(
        figure.subplots(1, 4), panels, strict=True
    ):
        plane, extent = axial(folder / f"{PATIENT}_{suffix}.nii.gz")
        show(axes, np.where(brain, plane, np.nan), extent, title, unit, cmap=colours, vmin=low, vmax=high)
    return figure


def contrast(study: Path) -> Figure:
    def statistic(name: str) -> Path:
        return next(study.glob(f"results/group/contrast-*_stat-{name}_cbf.nii.gz"))

    figure = Figure((10, 3.9), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(1, 1, 1.6))
    template = resample_to_img(load_mni152_template(), statistic("effect"))
    lesions, lesion_extent = axial(study / f"dicom/truth/{PATIENT}_desc-lesions_dseg.nii.gz")
    for axes, name, title, unit, limit in (
        (left, "effect", "Patients minus controls", FLOW, 40),
        (middle, "significant", "Where it is significant", "t", 20),
    ):
        show(axes, *axial(template), title, cmap="gray")
        plane, extent = axial(statistic(name))
        show(
            axes,
            np.where(plane != 0, plane, np.nan),
            extent,
            title,
            unit,
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
        )
        axes.contour(lesions > 0, [0.5], extent=lesion_extent, origin="lower", colors="green")

    tests = pd.read_csv(next(study.glob("results/group/contrast-*_atlas-aal*.tsv")), sep="\t")
    names = tests["name"][[tests["t"].idxmin(), tests["t"].idxmax()]].tolist()
    table = pd.read_csv(study / "results/group_regions.tsv", sep="\t")
    for shift, (group, rows) in zip(
        (-0.12, 0.12), table[table["name"].isin(names)].groupby("group"), strict=True
    ):
        right.plot(rows["name"].map(names.index) + shift, rows["cbf_gm"], "o", label=group, alpha=0.8)
    right.set(
        title="Regions of lowest and highest t", ylabel=f"Grey-matter CBF, {FLOW}", xlim=(-0.5, 1.5), ylim=0
    )
    right.set_xticks([0, 1], names)
    right.legend(loc="lower right")
    return figure


def photograph(page: Path, target: Path) -> None:
    with tempfile.TemporaryDirectory() as profile:
        quiet = [
            "--headless",
            "--disable-gpu",
            "--disable-background-networking",
            "--disable-component-update",
        ]
        view = ["--window-size=1000,720", "--hide-scrollbars", f"--screenshot={target}", page.as_uri()]
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        subprocess.run(
            ["chromium", f"--user-data-dir={profile}", *quiet, *as_root, *view],
            check=True,
            capture_output=True,
        )


def draw(study: Path, folder: Path) -> None:
    for picture in (differences, maps, contrast):
        picture(study).savefig(folder / f"{picture.__name__}.png", dpi=100, bbox_inches="tight")
    regions = imread(next(study.glob("results/group_figures/contrast-*_atlas-aal*_cbfgm.png")))
    rows, columns = len(regions) // 2, regions.shape[1] // 2
    halved = regions[: 2 * rows, : 2 * columns].reshape(rows, 2, columns, 2, -1).mean(axis=(1, 3))
    imsave(folder / "regions.png", halved)
    photograph(study / f"results/{PATIENT}.html", folder / "report.png")
