"""The step that draws a run's figures for the report."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...formats.io.images import load_image
from ...formats.io.text import read_json
from ...models.estimators.att_diagnostics import LATE_TERRITORY
from ...models.numerics.voxel_rows import voxel_rows
from ...models.parameters import Parameter
from ...reports import figures, map_figures
from .checks import ProcessedRun
from .loading import ProcessedRunStep

# The BIDS endings of the secondary maps that the report shows.
_COMPANION_MAPS = re.compile(
    r"desc-(relative)?(sd_(cbf|att|texch)|pvc[GW]M_(cbf|att)|(model|unsmoothed)_cbf)"
)
_MIN_VISIBLE_FRACTION = 0.002  # of the brain; a map with fewer non-zero voxels would be an empty picture


class DrawFigures(ProcessedRunStep):
    """Draw a run's maps, its fitted signal, its motion and its mask."""

    def execute(self) -> dict[str, Any]:
        """Publish the figures. The step has no named outputs."""
        data, confounds = self.load_run()
        drawn = [
            *self._map_figures(data),
            *self._signal_figures(data),
            figures.motion_figure(confounds),
            figures.mask_figure(data.reference, data.series.affine, data.mask),
        ]
        for figure in filter(None, drawn):
            self.publish(self.save_figure(figure))
        return {}

    def _map_figures(self, data: ProcessedRun) -> Iterator[figures.RunFigure | None]:
        """Draw each estimated map that is not blank, then the secondary maps."""
        affine, mask = data.series.affine, data.mask
        for name, image in data.maps.items():
            is_visible = np.ptp(image[mask]) > 0 and np.mean(image[mask] != 0) > _MIN_VISIBLE_FRACTION
            if name == "cbf" or is_visible:
                parameter = self.inputs.parameters[name]
                marks = (data.unresolved_att, self.estimator_mask(LATE_TERRITORY)) if name == "att" else ()
                yield map_figures.map_figure(name, image, affine, mask, parameter, data.relative, *marks)
        for ending in filter(_COMPANION_MAPS.fullmatch, self.extra_maps):
            image = load_image(self.extra_maps[ending], 3).data
            if image[mask].any() and not np.array_equal(image, data.maps["cbf"]):
                sidecar = read_json(self.extra_maps[ending].with_name(f"{ending}.json"))
                parameter = Parameter(sidecar.get("Description", ""), sidecar.get("Units", ""))
                yield map_figures.companion_figure(ending, image, affine, mask, parameter)

    def _signal_figures(self, data: ProcessedRun) -> Iterator[figures.RunFigure | None]:
        """Draw the difference images by delay, and the fitted signal beside the data."""
        mask, timing, relative = data.mask, data.difference_timing, data.relative
        if data.differences is not None and timing.n_measurements > 1:
            yield map_figures.differences_figure(data.differences, timing, data.series.affine, mask, relative)
        if (predicted := self.predicted) is None:
            return
        if data.differences is None or self.all_echoes is None:
            yield figures.series_fit_figure(voxel_rows(data.series.data, mask), predicted)
            return
        if len(timing) > 1:
            att = data.maps["att"][mask] if "att" in data.maps else None
            at_first_echo = predicted[:, self.first_echoes]
            yield figures.difference_fit_figure(data.differences, at_first_echo, timing, att, relative)
        if (echo_timing := self.given("difference_timing")) and echo_timing.readout.n_echoes > 1:
            yield figures.echo_fit_figure(self.all_echoes, predicted, echo_timing, relative)
