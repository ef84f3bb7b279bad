"""The step that measures, checks and grades one run."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.derivatives.facts import M0Facts, merge_facts
from ...formats.derivatives.run_files import FITTED_CURVE, MEASURED_CURVE, REFERENCE_UNDERLAY
from ...formats.io.tables import write_table
from ...messages import code_of
from ...models.estimators.one_delay import late_arrival_message
from ...models.numerics.voxel_rows import image_from_rows
from ...models.quality.grade import grade_run
from ...reports import methods
from ..base import StepOutputs
from .checks import ProcessedRun, Values, check_cbf, check_images, check_signal, check_smoothing, measure_run
from .loading import ProcessedRunInputs, ProcessedRunStep

_MIN_WHOLE_BRAIN_SLICES = 5  # a scan with fewer was not meant to cover the brain
_UNUSABLE_CODES = ("no-flow", "cbf-implausible")  # warnings that exclude a run from group maps
# The reasons for a grade that late arrival can cause. Noise makes a map patchy too.
_SIGNS_OF_LATE_ARRIVAL = {"grade-arterial", "grade-asymmetry", "grade-territory"}


class QualityControlInputs(ProcessedRunInputs):
    """Inputs of ``QualityControl``."""

    source_files = traits.List(File(exists=True), desc="the run's M0 images, so that a change recomputes")
    m0_scale = traits.Float(1.0, usedefault=True, desc="the factor by which M0 was multiplied")
    preprocessing_record = traits.Dict(desc="of the preprocessing steps, whose warnings affect the advice")
    correction_record = traits.Dict(desc="of partial-volume correction, for its whole-brain values")
    signal_record = traits.Dict(desc="of calibration and subtraction, whose warnings affect the grade")


class QualityControlOutputs(StepOutputs):
    """Outputs of ``QualityControl``."""

    confounds_file = File(exists=True, desc="motion, DVARS and outliers, one row for each volume")
    quality_file = File(exists=True, desc="one row of quality measures")


class QualityControl(ProcessedRunStep):
    """Measure a run's quality, warn of what is implausible, and grade it."""

    input_spec = QualityControlInputs
    output_spec = QualityControlOutputs

    def execute(self) -> dict[str, Any]:
        """Write both tables and the viewer's images, and record the measures under ``Quality``."""
        data, confounds = self.load_run()
        corrected = (self.given("correction_record") or {}).get("PartialVolume", {}).get("WholeBrain", {})
        values = {name: corrected.get(name, value) for name, value in measure_run(data, confounds).items()}
        self.record["Quality"] = values
        self._check_and_grade(data, values)
        self._describe_methods(data, values)
        self._publish_for_viewer(data)
        confounds_file = write_table(self.folder / "desc-confounds_timeseries.tsv", confounds)
        row = {name: [value] for name, value in values.items()} | {"grade": [self.record["Grade"]]}
        quality_file = write_table(self.folder / "desc-qualitycontrol_cbf.tsv", row)
        return {"confounds_file": self.publish(confounds_file), "quality_file": self.publish(quality_file)}

    def _check_and_grade(self, data: ProcessedRun, values: Values) -> None:
        """Record the plausibility warnings, and the grade that follows from all warnings and measures."""
        earlier = merge_facts(
            self.given(name) or {} for name in ("preprocessing_record", "signal_record", "fit_record")
        )

        def codes_so_far() -> set[str]:
            return set(
                map(code_of, [*data.run.warnings, *earlier.get("Warnings", ()), *self.record["Warnings"]])
            )

        self.warn(*check_signal(data, values))
        perfused = "no-flow" not in codes_so_far()
        self.warn(*check_images(data, perfused=perfused))
        if perfused:
            m0: M0Facts = {**earlier.get("M0", {}), "Scale": self.inputs.m0_scale}
            self.warn(*check_cbf(data, values, m0, codes_so_far()), *check_smoothing(data))
        for warning in self.record["Warnings"]:
            if warning.code in _UNUSABLE_CODES:
                self.record["ReportUnusable"] = warning
        whole_brain = data.has_computed_human_mask and min(data.mask.shape) >= _MIN_WHOLE_BRAIN_SLICES
        grade = grade_run(values, codes_so_far(), relative=data.relative, whole_brain=whole_brain)
        self.record.update({"Grade": grade.word, "GradeReasons": list(grade.reasons)})
        if perfused and (shortfall := data.fit_facts.get("LateArrivalShortfall")):
            reasons = {reason.code for reason in grade.reasons}
            suspected = "grade-noise" not in reasons and not reasons.isdisjoint(_SIGNS_OF_LATE_ARRIVAL)
            (self.warn if suspected else self.note)(late_arrival_message(shortfall, suspected=suspected))

    def _describe_methods(self, data: ProcessedRun, values: Values) -> None:
        """Record the report's timing table, and its sentences on the acquisition and the QEI."""
        scan = data.run, data.acquisition, data.series.voxel_size
        self.describe("acquisition", methods.acquisition_sentence(*scan))
        if values["qei"] is not None:
            self.describe("quality", "The CBF map was rated with the quality evaluation index (Dolui 2024).")
        self.record["ReportTiming"] = methods.timing_table(*scan)

    def _publish_for_viewer(self, data: ProcessedRun) -> None:
        """Publish the reference image, and each voxel's mean measured and fitted signal at each timing."""
        affine, timing = data.series.affine, data.difference_timing
        text = "The image on which the brain mask was drawn, inside that mask"
        self.publish_image(REFERENCE_UNDERLAY, data.reference * data.mask, affine, Description=text)
        if data.differences is None:
            return
        groups = timing.measurement_groups()
        averaging = np.eye(groups.max() + 1)[groups] / np.bincount(groups)  # (pairs, timings)
        axes = {
            "Units": "relative units" if data.relative else "% of blood M0",
            "ReadoutTimes": (timing.times @ averaging).round(6).tolist(),
            "TimeAxis": timing.scheme.wording.time_axis,
            "SliceOffsets": list(timing.slice_offsets),
            "SliceAxis": timing.slice_axis,
        }
        curves = [(MEASURED_CURVE, "Measured", data.differences)]
        if self.predicted is not None:
            curves.append((FITTED_CURVE, "Fitted", self.predicted[:, self.first_echoes]))
        for ending, kind, values in curves:
            image = image_from_rows(100 * values @ averaging, data.mask)
            text = f"{kind} control minus label at the first echo: the mean at each of ReadoutTimes"
            self.publish_image(ending, image, affine, Description=text, **axes)
