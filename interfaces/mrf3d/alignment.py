"""Making the samples and their trajectory agree: the FOV's position, the gradient delay and head motion."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.mrf3d.scan_files import FOV_SHIFTS
from ...messages import Message
from ...models.mrf3d import checks, dictionary
from ...models.mrf3d.grid import Grid
from ...models.mrf3d.navigator import Alignment, Navigator
from ...models.mrf3d.readout_path import HeadMotion, axis_parts, delayed_by_axis, phase_ramp
from ...models.mrf3d.sequence import PulseTrain
from ..base import StepInputs, StepOutputs
from .base import ArrayStep

# In cycles per FOV. A delay that moves the samples this far costs T1 and T2 about 1%.
_MOST_DISPLACED = 0.04
_MOST_MOTION_MM = 1.0
_MOST_MISFIT = 0.025
# Of the central signal. Noise of 0.03 takes 4% off a delay's estimate, and 0.11 takes 40%.
_MOST_NOISE = 0.06
_CLEARLY_BETTER = 0.98


class AlignReadoutsInputs(StepInputs):
    kspace_file = File(exists=True, mandatory=True, desc="(coils, groups, TRs, samples)")
    trajectory_file = File(exists=True, mandatory=True, desc="(3, groups, TRs, samples), nominal")
    pose_file = File(exists=True, mandatory=True, desc="millimetres along the trajectory's axes to RAS+")
    encoded = traits.Instance(Grid, mandatory=True, desc="the grid that the trajectory spans")
    train = traits.Instance(PulseTrain, mandatory=True, desc="flip angles and timing")
    groups = traits.List(traits.Int, mandatory=True, desc="each group's place in the scan, from 0")
    gradient_delay = traits.Either(None, "auto", traits.Float, usedefault=True, desc="samples")
    fov_shift = traits.Enum(*FOV_SHIFTS, usedefault=True, desc="whether the data need moving to the FOV")


class AlignReadoutsOutputs(StepOutputs):
    kspace_file = File(exists=True, desc="of a still head, about the middle of the FOV")
    trajectory_file = File(exists=True, desc="where those samples lie")
    states = traits.List(traits.Int, desc="each group's index into the basis")


class AlignReadouts(ArrayStep):
    """Measure the faults on the centre of k-space, correct them, and warn of what remains."""

    input_spec = AlignReadoutsInputs
    output_spec = AlignReadoutsOutputs

    def execute(self) -> dict[str, Any]:
        kspace, nominal, grid = self.load("kspace"), self.load("trajectory"), self.inputs.encoded
        checks.check_centre_is_bright(kspace, nominal)
        from_equilibrium = self.inputs.groups[0] == 0 and dictionary.starts_from_equilibrium(kspace, nominal)
        self.record["FirstGroup"] = "equilibrium" if from_equilibrium else "steady state"
        states = dictionary.group_states(kspace.shape[1], from_equilibrium)
        pose, basis = self.load("pose"), dictionary.find_subspace(self.inputs.train, states).basis
        navigator = Navigator(kspace, nominal, basis, grid, pose)
        centre = pose[:3, :3].T @ pose[:3, 3]
        centred = bool(centre.any()) and self._is_centred(navigator, centre)
        found = navigator.align(centre, centred)
        if found.misfit > _MOST_MISFIT or abs(found.delays[0]) * found.speed > _MOST_DISPLACED:
            # One delay in place of three unequal ones can come out far beyond them all.
            by_axis = navigator.align(centre, centred, found.delays.repeat(3))
            unequal = np.ptp(by_axis.delays) * found.speed > 0.5 * _MOST_DISPLACED
            if unequal and by_axis.residual < _CLEARLY_BETTER * found.residual:
                found = by_axis
        self._judge_fit(found.misfit)
        delays, moved = self._delays(found), self._has_moved(found.motion)

        outputs = {name: getattr(self.inputs, name) for name in ("kspace_file", "trajectory_file")}
        if delays.any():
            samples = np.arange(nominal.shape[-1])
            trajectory = delayed_by_axis(nominal, samples, delays, axis_parts(pose, grid.spacing))
        else:
            trajectory = np.array(nominal)
        if centre.any() or moved:
            kspace = np.array(kspace)
            for group in range(len(states)):
                # A scanner that has moved the data did so by the nominal trajectory.
                path = trajectory[:, group] - centred * nominal[:, group]
                kspace[:, group] *= phase_ramp(path, centre / grid.spacing)
            if moved:
                found.motion.undo(kspace, trajectory, grid.spacing)
            outputs |= self.save(kspace=kspace)
        if delays.any() or moved:
            outputs |= self.save(trajectory=trajectory)
        return {**outputs, "states": states.tolist()}

    def _is_centred(self, navigator: Navigator, centre: np.ndarray) -> bool:
        """No field of the file says so. But a field of view is planned around the head."""
        centred = self.inputs.fov_shift == "done"
        if self.inputs.fov_shift == "auto":
            head, distance = navigator.head_centre(centre / 2), np.linalg.norm(centre)
            from_origin, from_centre = np.linalg.norm(head), np.linalg.norm(head - centre)
            centred = bool(from_origin < 0.5 * from_centre)
            if from_centre > 0.5 * from_origin and distance > 0.5 * min(self.inputs.encoded.spacing):
                self.warn(
                    Message(
                        "recon-fov-shift",
                        f"The field of view is {distance:.0f} mm off the isocentre, and the file does not "
                        "say whether the scanner has moved the data there. From where the head lies, it "
                        f"{'has' if centred else 'has not'}. If that is wrong, the maps are misplaced by "
                        "this much. Give --fov-shift apply or done.",
                    )
                )
        self.record["FieldOfViewShift"] = "done by the scanner" if centred else "applied"
        return centred

    def _judge_fit(self, misfit: float) -> None:
        self.record["CentralMisfit"] = round(misfit, 4)
        if misfit > _MOST_MISFIT:
            self.warn(
                Message(
                    "recon-trajectory-misfit",
                    f"No image explains {misfit:.0%} of the signal near the centre of k-space, even with "
                    "gradient delays and head motion allowed for, so their estimates may be far off. Check "
                    "the trajectory and its axes, the order of the readouts and the flip angles. A measured "
                    "trajectory or --gradient-delay may be needed.",
                )
            )

    def _delays(self, found: Alignment) -> np.ndarray:
        given, estimates = self.inputs.gradient_delay, found.delays.round(2)
        delays = np.array([given]) if isinstance(given, float) else estimates
        self.record["GradientDelay"] = delays.squeeze().tolist()
        self.record["EstimatedGradientDelay"] = estimates.squeeze().tolist()
        if (noise := max(found.residual**2 - found.misfit**2, 0) ** 0.5) > _MOST_NOISE:
            if not isinstance(given, float):
                text = (
                    f"Noise is {noise:.0%} of the signal near the centre of k-space, so a gradient delay is "
                    "underestimated, and T1 and T2 may be wrong. Give a measured --gradient-delay."
                )
                self.warn(Message("recon-delay-uncertain", text))
        elif given != "auto" and np.abs(estimates - (given or 0)).max() * found.speed > _MOST_DISPLACED:
            advice = (
                "That was corrected. Give --gradient-delay auto to accept this."
                if given is None
                else f"--gradient-delay {given:g} was used, so T1 and T2 may be wrong."
                + " Try auto." * (found.misfit <= _MOST_MISFIT)
            )
            amounts = ", ".join(f"{estimate:g}" for estimate in estimates)
            axes = " along the scanner's x, y and z" * (len(estimates) > 1)
            self.warn(
                Message(
                    "recon-gradient-delay",
                    f"The data show a gradient delay of {amounts} samples{axes}. {advice}",
                )
            )
        return delays

    def _has_moved(self, motion: HeadMotion) -> bool:
        distances = motion.displacements
        self.record["GroupDisplacements"] = distances.round(2).tolist()
        if moved := [str(self.inputs.groups[n] + 1) for n in np.flatnonzero(distances > _MOST_MOTION_MM)]:
            self.warn(
                Message(
                    "recon-motion",
                    f"The head moved by up to {distances.max():.1f} mm between groups; those more than "
                    f"{_MOST_MOTION_MM:g} mm from its usual place are {', '.join(moved)}. They were "
                    "realigned, but motion within a group remains. Check the maps for blur, or leave "
                    "groups out with --groups.",
                )
            )
        return bool(moved)
