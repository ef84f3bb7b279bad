"""aslflow's bias correction and linear registrations beside SimpleITK's, each on one thread."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from harness import cpu_seconds, parser, print_table
from threadpoolctl import threadpool_limits

from aslflow.formats.anatomy.manifest import load_volume, upright
from aslflow.formats.anatomy.template import load_template
from aslflow.formats.bids.reader import read_run
from aslflow.formats.io.images import load_image
from aslflow.models.anatomy.alignment import rigid_transform
from aslflow.models.anatomy.bias import correct_bias
from aslflow.models.anatomy.coregistration import coregister
from aslflow.models.anatomy.extraction import find_brain, normalise_brightness
from aslflow.models.anatomy.normalisation import register_head
from aslflow.models.anatomy.preprocessing import preprocess
from aslflow.models.anatomy.volume import Volume, correlation
from aslflow.models.numerics.resampling import transform_points

Row = tuple[str, str, float, float]
T1W = "sub-01/anat/sub-01_T1w.nii.gz"


def itk(volume: Volume) -> sitk.Image:
    """In RAS+, which ITK need not know."""
    image = sitk.GetImageFromArray(volume.data.T.astype(np.float32))
    image.SetOrigin(volume.affine[:3, 3].tolist())
    image.SetSpacing(volume.spacing.tolist())
    image.SetDirection((volume.affine[:3, :3] / volume.spacing).ravel().tolist())
    return image


def n4(head: Volume, brain: np.ndarray, levels: int) -> Volume:
    """Fitted within the brain at 3 mm and then interpolated, as aslflow's is."""
    grid = head.grid(3.0)
    image = itk(head.resampled_to(grid))
    corrector = sitk.N4BiasFieldCorrectionImageFilter()
    corrector.SetMaximumNumberOfIterations([50] * levels)
    corrector.Execute(image, itk(head.with_data(brain).resampled_to(grid, order=0)) > 0)
    log_field = grid.with_data(sitk.GetArrayFromImage(corrector.GetLogBiasFieldAsImage(image)).T)
    return head.with_data(head.data / np.exp(log_field.resampled_to(head).data))


def mattes(fixed: Volume, region: np.ndarray, moving: Volume, start: np.ndarray, affine: bool) -> np.ndarray:
    """Mutual information over three levels: a rigid fit, then an affine one if asked."""
    centre = fixed.points(region).mean(axis=0)
    matrix = start
    for transform in (sitk.Euler3DTransform(), sitk.AffineTransform(3))[: 1 + affine]:
        transform.SetCenter(centre.tolist())
        transform.SetMatrix(matrix[:3, :3].ravel().tolist())
        transform.SetTranslation((transform_points(matrix, centre) - centre).tolist())
        method = sitk.ImageRegistrationMethod()
        method.SetMetricAsMattesMutualInformation(32)
        method.SetMetricFixedMask(itk(fixed.with_data(region)) > 0)
        method.SetMetricSamplingStrategy(method.REGULAR)
        method.SetMetricSamplingPercentagePerLevel([1, 0.5, min(1, 40000 / region.sum())], seed=1)
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(2.0, 0.005, 200, gradientMagnitudeTolerance=1e-8)
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetShrinkFactorsPerLevel([4, 2, 1])
        method.SetSmoothingSigmasPerLevel([6, 3, 0])
        method.SetInitialTransform(transform, inPlace=True)
        method.Execute(itk(fixed), itk(moving))
        matrix = np.eye(4)
        matrix[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
        matrix[:3, 3] = transform.TransformPoint((0, 0, 0))
    return matrix


def bias(name: str, head: Volume, has_own_bias: bool) -> Iterator[Row]:
    """The error in a known field that is no polynomial. A real scan's own field is divided out."""
    template = load_template()
    priors = register_head(head, template).to_subject(template.t1w.with_data(template.tissues))
    brain = (priors.with_data(priors.data.sum(axis=-1)).resampled_to(head).data > 0.5) & (head.data > 0)
    coils = head.points(brain).mean(axis=0) + np.array([[100, 0, 20], [-60, -100, 0], [0, 40, 110]])
    field = sum(1 / (1 + np.sum((head.points() - coil) ** 2, axis=-1) / 70**2) for coil in coils)
    shaded = head.with_data((head.data * field).astype(np.float32))
    task = f"Bias, {name}: RMS error of the field, %"
    yield task, "none", 100 * float(np.log(field[brain]).std()), 0.0
    for method, correct in {
        "aslflow": partial(correct_bias, priors=priors),
        **{f"N4, {levels} levels": partial(n4, brain=brain, levels=levels) for levels in (3, 4)},
    }.items():
        seconds, result = cpu_seconds(partial(correct, shaded))
        clean = correct(head) if has_own_bias else head
        yield task, method, 100 * float(np.log(result.data[brain] / clean.data[brain]).std()), seconds


def asl_to_t1w(dataset: Path) -> Iterator[Row]:
    """The phantom's ASL, with its header moved by 10 mm and 10 degrees."""
    anatomy = preprocess(load_volume(dataset / T1W), load_template())
    run = read_run(dataset / "sub-01/perf/sub-01_asl.nii.gz")
    image, kinds = load_image(run.image, 4), np.array(run.acquisition.volume_types)
    series = upright(Volume(image.data, image.affine)).data
    perfusion = series[..., kinds == "control"].mean(axis=-1) - series[..., kinds == "label"].mean(axis=-1)
    m0 = load_volume(dataset / "sub-01/perf/sub-01_m0scan.nii.gz")
    mask = load_volume(dataset / "derivatives/truth/sub-01/perf/sub-01_desc-brain_mask.nii.gz").data > 0
    points, region = m0.points(mask), m0.with_data(mask).dilated(8)
    directions = np.array([[1, -1, 1], [1, 1, -1]]) / np.sqrt(3)
    moved = rigid_transform(np.radians(10) * directions[0], 10 * directions[1], points.mean(axis=0))
    m0, t1w = Volume(m0.data, moved @ m0.affine), anatomy.t1w
    for method, register in {
        "aslflow": lambda: coregister(m0, mask, perfusion, t1w, t1w.with_data(anatomy.tissues)).matrix,
        "Mattes, M0": partial(mattes, m0, region, t1w, np.eye(4), False),
        "Mattes, perfusion": partial(mattes, m0.with_data(perfusion), region, t1w, np.eye(4), False),
    }.items():
        seconds, found = cpu_seconds(register)
        error = np.linalg.norm(transform_points(found @ moved, points) - points, axis=1).max()
        yield "ASL to T1w, phantom: worst error, mm", method, float(error), seconds


def head_to_template(head: Volume) -> Iterator[Row]:
    """Scored on an N4-corrected head, by the correlation with the template inside the brain."""
    template, head = load_template().around_brain, head.coarsened(2.0)
    region, points = template.t1w.with_data(template.brain).dilated(5), template.t1w.points(template.brain)
    scored = n4(head, head.data > head.data.mean(), 3)

    def library(image: Volume) -> np.ndarray:
        shift = image.points(image.data > image.data.mean()).mean(axis=0) - points.mean(axis=0)
        return mattes(template.t1w, region, image, rigid_transform(np.zeros(3), shift, np.zeros(3)), True)

    def own(image: Volume) -> np.ndarray:
        return find_brain(normalise_brightness(image), template.t1w, template.brain)

    for pitch in (0, 30, -30):
        turn = rigid_transform(np.radians([pitch, 0, 0]), np.zeros(3), np.zeros(3))
        for method, register in {"aslflow": own, "Mattes": library}.items():
            seconds, found = cpu_seconds(partial(register, Volume(head.data, turn @ head.affine)))
            values = scored.sample(transform_points(np.linalg.inv(turn) @ found, points))
            score = correlation(values, template.t1w.data[template.brain])
            yield f"Real head, turned {pitch} degrees, to template: correlation", method, score, seconds


def main() -> None:
    """Print a table for each task."""
    data = parser(__doc__).parse_args().data
    phantom, real = data / "simulated" / "multi_delay", load_volume(data / "real/ds000240_pcasl3d_t1w" / T1W)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    with threadpool_limits(1):
        for rows in (
            bias("phantom", load_volume(phantom / T1W), False),
            bias("real", real, True),
            asl_to_t1w(phantom),
            head_to_template(real),
        ):
            print_table(["Task", "Method", "Result", "CPU s"], rows)


if __name__ == "__main__":
    main()
