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
from ...formats.io.images import load_image
from ...messages import Message
from ...models.estimators.contract import Estimate, FitInput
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

_FEWEST_DIFFERENCES = 3
_OVERRUN = 1.1  # of the scan's length; the last block is often typed a little too long


class _Inputs(EstimatorInputs):
    events_file = File(exists=True, mandatory=True, desc="onset, duration and trial_type")
    volume_edges = traits.List(traits.Float, usedefault=True, desc="from volume_edges")


class _Outputs(StepOutputs):
    conditions = traits.Dict(traits.Str, File(exists=True), desc="CBF maps by label, any baseline first")


class FitConditions(EstimatorFit):
    """Fit each condition's differences on their own. Events that cannot be used are a warning."""

    input_spec = _Inputs
    output_spec = _Outputs  # type: ignore[assignment]

    def execute(self) -> dict[str, Any]:
        self.estimator, self.grid = self.inputs.estimator, load_image(self.inputs.mask_file, ndim=3)
        self.mask = self.grid.data > 0
        data = self.load_input()
        self.record = {"Warnings": [], "Notes": []}  # the run's own fit has said all that
        try:
            parts = self._split(data)
            estimates = {label: self.estimate(part) for label, part in parts.items()}
        except InputError as error:
            self.warn(Message("events-unused", f"There is no CBF by condition. {error}"))
            return {"conditions": {}}
        return {"conditions": self._publish_conditions(parts, estimates, data.relative) if parts else {}}

    def _split(self, data: FitInput) -> dict[str, FitInput]:
        path, edges = Path(self.inputs.events_file), np.array(self.inputs.volume_edges)
        series, timing = data.series_timing, data.difference_timing
        if not (events := read_events(path)):
            raise InputError(f"{path.name} has no event with a duration.")
        if series is None or timing is None or data.differences is None or len(edges) != len(series) + 1:
            raise InputError(
                "The volumes' times are not known; give RepetitionTimePreparation or VolumeTiming."
            )
        if (end := max(event.onset + event.duration for event in events)) > _OVERRUN * edges[-1]:
            text = (
                f"{path.name} runs to {end:g} s, but the scan's timing ends at {edges[-1]:g} s, so volumes "
                "may be in the wrong condition. Give seconds; for a segmented readout, add VolumeTiming."
            )
            self.warn(Message("events-overrun", text))
        excluded = set(data.excluded_volumes)
        kept = [
            pair.volumes for pair in pair_volumes(series).differences if excluded.isdisjoint(pair.volumes)
        ]
        if len(kept) != len(timing):
            raise InputError("The differences cannot be traced to the volumes of the series.")
        parts, groups = {}, timing.measurement_groups()
        for label, inside in volumes_by_condition(events, (edges[:-1] + edges[1:]) / 2).items():
            columns = np.array([inside[list(volumes)].all() for volumes in kept])
            if columns.sum() < _FEWEST_DIFFERENCES or set(groups[columns]) != set(groups):
                text = (
                    f"There is no CBF for {label}, or change from it: it has {columns.sum()} whole "
                    f"differences, and needs {_FEWEST_DIFFERENCES} with every delay among them. Check "
                    f"{path.name}."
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
        first, held = next(iter(estimates.values())).maps["cbf"], PARAMETERS["cbf"]
        # One scale for all conditions, or it would take the change out.
        scale, held = (abs(float(np.median(first))) or 1.0, held.relative()) if relative else (1.0, held)
        colours = map_scale(
            "cbf", np.concatenate([e.maps["cbf"] for e in estimates.values()]) / scale, held.units
        )
        files, facts, errors = {}, {}, {}
        for label, estimate in estimates.items():
            cbf, what = estimate.maps["cbf"] / scale, f"{held.description} during {label}"
            files[label] = self._publish(condition_ending(label, relative), cbf, what, held.units)
            if "cbf" in estimate.sd:
                ending, sd = condition_ending(f"{label}sd", relative), estimate.sd["cbf"] / scale
                self._publish(ending, sd, f"{what}: standard deviation", held.units)
            differences, timing = parts[label].differences, parts[label].difference_timing
            assert differences is not None and timing is not None
            errors[label] = relative_error(differences.mean(axis=0, dtype=float), timing.measurement_groups())
            facts[label] = ConditionFacts(Differences=len(timing), MeanCBF=round(float(cbf.mean()), 3))
            caption = f"From {len(timing)} differences, on the same colour scale for every condition."
            if label != BASELINE and BASELINE in estimates and first.mean() > 0:
                self._publish_change(label, estimate, estimates[BASELINE])
                ratio = float(estimate.maps["cbf"].mean() / first.mean())
                facts[label]["PercentChange"] = round(100 * (ratio - 1), 2)
                caption += f" The brain's mean CBF changed by {ratio - 1:+.1%} from baseline"
                if np.isfinite(spread := 100 * abs(ratio) * float(np.hypot(errors[label], errors[BASELINE]))):
                    facts[label]["PercentChangeSD"] = round(spread, 2)
                    caption += f", with an SD of {spread:.1f} points"
                caption += "."
            picture = mosaic(self._volume(cbf), self.grid.affine, self.mask, colours)
            self.publish(
                self.save_figure(RunFigure(condition_ending(label, relative), what, caption, picture))
            )
        self.record["Conditions"] = facts
        self.describe("conditions", f"Each condition ({', '.join(facts)}) was also fitted on its own.")
        return files

    def _publish_change(self, label: str, during: Estimate, before: Estimate) -> None:
        sds = [estimate.sd.get("cbf", np.zeros_like(estimate.maps["cbf"])) for estimate in (during, before)]
        change, sd, defined = percent_change(during.maps["cbf"], sds[0], before.maps["cbf"], sds[1])
        what = f"Change of CBF from baseline to {label}"
        self._publish(f"desc-{label}change_cbf", change, what, "%")
        self._publish(
            f"desc-{label}change_mask", defined, f"{what}: where flow is clear of the noise", "unitless"
        )
        if "cbf" in during.sd:
            self._publish(f"desc-{label}changesd_cbf", sd, f"{what}: standard deviation", "%")
