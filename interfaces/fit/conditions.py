"""CBF for each condition of a task or challenge."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError
from ...formats.bids.events import read_events
from ...formats.derivatives.facts import ConditionFacts
from ...messages import Message
from ...models.estimators.contract import Estimate, FitInput
from ...models.numerics.voxel_rows import image_from_rows
from ...models.parameters import PARAMETERS
from ...models.preprocessing.conditions import (
    BASELINE,
    condition_ending,
    percent_change,
    relative_error,
    volumes_by_condition,
)
from ...models.preprocessing.subtraction import pair_volumes
from ...reports.colours import map_scale
from ...reports.figures import RunFigure
from ...reports.mosaic import mosaic
from ..base import StepOutputs
from .base import EstimatorFit, EstimatorInputs

_MIN_DIFFERENCES = 3  # for a condition to be fitted
# Events may end at this multiple of the scan's length without a warning, since the last block is often
# entered a little too long.
_MAX_EVENT_OVERRUN = 1.1


class _Inputs(EstimatorInputs):
    events_file = File(exists=True, mandatory=True, desc="BIDS events: onset, duration and trial_type")
    volume_edges = traits.List(
        traits.Float,
        usedefault=True,
        desc="seconds at which each volume starts, and at which the last one ends",
    )


class _Outputs(StepOutputs):
    conditions = traits.Dict(
        traits.Str, File(exists=True), desc="CBF maps by condition, with any baseline first"
    )


class FitConditions(EstimatorFit):
    """Fit each condition's differences separately. Unusable events give a warning, not an error."""

    input_spec = _Inputs
    output_spec = _Outputs  # type: ignore[assignment]

    def execute(self) -> dict[str, Any]:
        data = self.load_input_again()
        try:
            parts = self._split_by_condition(data)
            estimates = {label: self.estimate(part) for label, part in parts.items()}
        except InputError as error:
            self.warn(Message("events-unused", f"CBF was not computed for each condition. {error}"))
            return {"conditions": {}}
        return {"conditions": self._publish_conditions(parts, estimates, data.relative) if parts else {}}

    def _split_by_condition(self, data: FitInput) -> dict[str, FitInput]:
        """Divide the differences among the conditions, and return the input of each that has enough."""
        path, edges = Path(self.inputs.events_file), np.array(self.inputs.volume_edges)
        series, timing = data.series_timing, data.difference_timing
        if not (events := read_events(path)):
            raise InputError(f"{path.name} has no event with a duration.")
        if series is None or timing is None or data.differences is None or len(edges) != len(series) + 1:
            raise InputError(
                "The time of each volume is unknown. Add RepetitionTimePreparation or VolumeTiming to the "
                "sidecar."
            )
        if (end := max(event.onset + event.duration for event in events)) > _MAX_EVENT_OVERRUN * edges[-1]:
            text = (
                f"{path.name} runs to {end:g} s, but the scan's timing ends at {edges[-1]:g} s, so volumes "
                "may have been assigned to the wrong condition. Check that the events are in seconds. For a "
                "segmented readout, add VolumeTiming to the sidecar."
            )
            self.warn(Message("events-overrun", text))
        excluded = set(data.excluded_volumes)
        kept = [
            pair.volumes for pair in pair_volumes(series).differences if excluded.isdisjoint(pair.volumes)
        ]
        if len(kept) != len(timing):
            raise InputError(
                "The difference images cannot be matched to the volumes of the series, so their times are "
                "unknown."
            )
        parts, groups = {}, timing.measurement_groups()
        for label, inside in volumes_by_condition(events, (edges[:-1] + edges[1:]) / 2).items():
            columns = np.array([inside[list(volumes)].all() for volumes in kept])
            if columns.sum() < _MIN_DIFFERENCES or set(groups[columns]) != set(groups):
                text = (
                    f"CBF and its change were not computed for the condition {label}. It needs at least "
                    f"{_MIN_DIFFERENCES} difference images that lie wholly inside it, including one at every "
                    f"delay, and it has {columns.sum()}. Check {path.name}."
                )
                self.warn(Message("condition-too-short", text))
                continue
            others = {volume for n in np.flatnonzero(~columns) for volume in kept[n]}
            parts[label] = replace(
                data,
                differences=data.differences[:, columns],
                difference_timing=timing.select(columns),
                excluded_volumes=tuple(sorted(excluded | others)),
            )
        return parts

    def _publish_conditions(
        self, parts: dict[str, FitInput], estimates: dict[str, Estimate], relative: bool
    ) -> dict[str, str]:
        """Publish each condition's CBF, its change from baseline and its figure, and record their summaries.

        ``parts`` and ``estimates`` are keyed by condition, with any baseline first. ``relative`` says that
        the run has no usable M0. Return the path of each condition's CBF map.
        """
        first_cbf, parameter, scale = next(iter(estimates.values())).maps["cbf"], PARAMETERS["cbf"], 1.0
        if relative:
            # All conditions share one scale, because scaling each by its own median would remove the change.
            scale, parameter = abs(float(np.median(first_cbf))) or 1.0, parameter.relative()
        all_cbf = np.concatenate([estimate.maps["cbf"] for estimate in estimates.values()]) / scale
        colours = map_scale("cbf", all_cbf, parameter.units)
        files, facts, relative_errors = {}, {}, {}
        for label, estimate in estimates.items():
            cbf, description = estimate.maps["cbf"] / scale, f"{parameter.description} during {label}"
            ending = condition_ending(label, relative)
            files[label] = self._publish(ending, cbf, description, parameter.units)
            if "cbf" in estimate.sd:
                sd_ending, sd = condition_ending(f"{label}sd", relative), estimate.sd["cbf"] / scale
                self._publish(sd_ending, sd, f"{description}: standard deviation", parameter.units)
            differences, timing = parts[label].differences, parts[label].difference_timing
            assert differences is not None and timing is not None
            brain_means = differences.mean(axis=0, dtype=float)
            relative_errors[label] = relative_error(brain_means, timing.measurement_groups())
            facts[label] = ConditionFacts(Differences=len(timing), MeanCBF=round(float(cbf.mean()), 3))
            caption = (
                f"The map comes from {len(timing)} difference images. All conditions share one colour scale."
            )
            if label != BASELINE and BASELINE in estimates and first_cbf.mean() > 0:
                self._publish_change(label, estimate, estimates[BASELINE])
                ratio = float(estimate.maps["cbf"].mean() / first_cbf.mean())
                facts[label]["PercentChange"] = round(100 * (ratio - 1), 2)
                caption += f" The brain's mean CBF changed by {ratio - 1:+.1%} from baseline"
                change_sd = (
                    100 * abs(ratio) * float(np.hypot(relative_errors[label], relative_errors[BASELINE]))
                )
                if np.isfinite(change_sd):
                    facts[label]["PercentChangeSD"] = round(change_sd, 2)
                    caption += f", with an SD of {change_sd:.1f} percentage points"
                caption += "."
            picture = mosaic(image_from_rows(cbf, self.mask), self.grid.affine, self.mask, colours)
            self.publish(self.save_figure(RunFigure(ending, description, caption, picture)))
        self.record["Conditions"] = facts
        self.describe("conditions", f"Each condition ({', '.join(facts)}) was also fitted separately.")
        return files

    def _publish_change(self, label: str, during: Estimate, before: Estimate) -> None:
        """Publish the percent change of CBF from baseline, its SD, and the mask of where it is defined."""
        sds = [estimate.sd.get("cbf", np.zeros_like(estimate.maps["cbf"])) for estimate in (during, before)]
        change, sd, defined = percent_change(during.maps["cbf"], sds[0], before.maps["cbf"], sds[1])
        description = f"Change of CBF from baseline to {label}"
        self._publish(f"desc-{label}change_cbf", change, description, "%")
        mask_description = f"{description}: voxels whose CBF is far enough above the noise to compute it"
        self._publish(f"desc-{label}change_mask", defined, mask_description, "unitless")
        if "cbf" in during.sd:
            self._publish(f"desc-{label}changesd_cbf", sd, f"{description}: standard deviation", "%")
