"""Datasets as they come from scanners and converters give the true CBF, or a warning of the true cause."""

import numpy as np
import pytest

from aslflow import InputError
from aslflow.formats import read_run
from aslflow.pipelines import Settings, process_dataset

PAIRS = ("label", "control") * 3
SUPPRESSED = {"BackgroundSuppression": True, "BackgroundSuppressionNumberPulses": 2}
ALPHA = 0.85 * 0.95**2
SLICES = 0.05 * np.arange(8)
DELAYS = (0.3, 0.8, 1.3, 1.8, 2.3)


def outcome(dataset, **options):
    """The core's CBF over the truth, the warnings by their codes, and the record's facts."""
    settings = Settings(output_dir=dataset.output, smooth_kernel=0, **options)
    (record,) = process_dataset(dataset.root, settings, plugin="Linear")
    assert record.error is None
    ratios = (dataset.result().data / dataset.head.cbf)[dataset.head.core]
    warnings = {warning.code: warning for warning in record.facts["Warnings"]}
    # The head's two sides have different flows, which with one delay rightly draws this warning.
    warnings.pop("late-arrival-suspected", None)
    return ratios, warnings, record.facts


def assert_true(dataset, *codes, tolerance=0.02):
    ratios, warnings, facts = outcome(dataset)
    np.testing.assert_allclose(ratios, 1, atol=tolerance)
    assert sorted(warnings) == sorted(codes)
    return facts


def with_m0(dataset, where, volumes, suppressed=True, m0_fields=(), scale=1, **fields):
    """The same M0 volumes and their fields, in a file of their own or after the pairs."""
    alpha, m0 = ALPHA if suppressed else 0.85, np.stack(volumes, axis=-1)
    pairs = scale * dataset.head.series(PAIRS, suppressed=suppressed, alpha=alpha)
    fields = {"EchoTime": 0.012, "FlipAngle": 90, **(SUPPRESSED if suppressed else {}), **fields}
    own = {"RepetitionTimePreparation": 6, **dict(m0_fields)}
    if where == "separate":
        dataset.m0(data=m0, **own)
        return dataset.run(context=PAIRS, data=pairs, M0Type="Separate", **fields)
    theirs = {"RepetitionTimePreparation": 4.1, "InversionTime": 0, **fields}
    lists = {key: [theirs[key]] * 6 + np.broadcast_to(own[key], len(volumes)).tolist() for key in own}
    context = PAIRS + ("m0scan",) * len(volumes)
    return dataset.run(context=context, data=np.concatenate([pairs, m0], axis=-1), **(fields | lists))


def echoes(head, *times):
    return [head.recovered(6) * np.exp((0.012 - time) / 0.06) for time in times]


@pytest.mark.parametrize("where", ["separate", "included"])
class TestM0:
    @pytest.mark.parametrize("times", [(0.06, 0.012, 0.03), (0.02, 0.045)])
    def test_the_series_echo_is_chosen_or_extrapolated_to(self, dataset, where, times):
        with_m0(dataset, where, echoes(dataset.head, *times), m0_fields={"EchoTime": times})
        assert_true(dataset)

    def test_another_echo_is_measured_on_unsuppressed_controls(self, dataset, where):
        with_m0(dataset, where, echoes(dataset.head, 0.03), False, {"EchoTime": 0.03})
        assert_true(dataset, "m0-settings-differ")

    def test_another_echo_is_otherwise_warned_of_with_its_size(self, dataset, where):
        (warning,) = read_run(
            with_m0(dataset, where, echoes(dataset.head, 0.03), True, {"EchoTime": 0.03})
        ).warnings
        assert warning.code == "m0-settings-differ" and "20% to 49% too high" in warning

    def test_another_flip_angle(self, dataset, where):
        with_m0(dataset, where, [0.5 * dataset.head.recovered(6)], m0_fields={"FlipAngle": 30})
        assert_true(dataset)

    def test_one_saturation_time(self, dataset, where):
        with_m0(dataset, where, [dataset.head.recovered(1.7)], m0_fields={"InversionTime": 1.7})
        assert_true(dataset, "m0-inversion-time")

    @pytest.mark.parametrize("depth", [1, 1.9])
    def test_a_series_after_saturation_or_inversion(self, dataset, where, depth):
        times = (0.3, 1.3, 2.3)
        volumes = [dataset.head.m0 * abs(1 - depth * np.exp(-time / 1.5)) for time in times]
        with_m0(dataset, where, volumes, m0_fields={"InversionTime": times})
        assert_true(dataset)

    def test_a_suppressed_m0_is_not_passed_off_as_a_scale(self, dataset, where):
        with_m0(dataset, where, [0.1 * dataset.head.recovered(4.1)], Manufacturer="Siemens")
        for scale in (1, 10):
            _, warnings, _ = outcome(dataset, m0_scale=scale)
            assert "m0-not-brighter" in warnings and "pass --m0-scale" not in " ".join(warnings.values())


def test_a_relaxed_first_volume_alone_and_among_repeats(dataset):
    head = dataset.head
    for repeats in (0, 2):
        context = ("m0scan",) * (1 + repeats) + PAIRS
        data = head.series(context, 1.0, 1.2, 2.3)
        data[..., 0] = head.m0
        dataset.run(
            context=context,
            data=data,
            LabelingDuration=1,
            PostLabelingDelay=1.2,
            RepetitionTimePreparation=2.3,
        )
        np.testing.assert_allclose(outcome(dataset)[0], 1, atol=0.02)


def test_presaturated_controls_serve_as_m0(dataset):
    delays = np.tile(np.repeat(DELAYS, 2), 2)
    context = ("label", "control") * 10
    data = dataset.head.series(context, 1.2, delays, 1.2 + delays, kinetic=True)
    dataset.run(
        context=context, data=data, M0Type="Absent", LabelingDuration=1.2, PostLabelingDelay=delays.tolist()
    )
    assert_true(dataset, tolerance=0.04)


def test_repeated_m0_files_are_averaged(dataset):
    dataset.run(context=PAIRS, M0Type="Separate")
    for run, gain in ((1, 0.96), (2, 1.04)):
        dataset.m0(f"sub-01_run-{run}", gain * dataset.head.recovered(6))
    assert_true(dataset, tolerance=0.01)


@pytest.mark.parametrize("direction", ["j-", "y-", None])
def test_of_opposite_phase_encodings_the_series_own_calibrates(dataset, direction):
    image, m0 = (
        dataset.run(context=PAIRS, M0Type="Separate", PhaseEncodingDirection=direction),
        dataset.head.recovered(6),
    )
    dataset.m0(
        "sub-01_dir-AP", m0, PhaseEncodingDirection="j-", IntendedFor=None if direction else image.name
    )
    piled = m0 * (1 + 0.3 * np.sin(np.arange(16) / 2))[:, None]
    dataset.m0("sub-01_dir-PA", piled, PhaseEncodingDirection="j", IntendedFor=image.name)
    assert_true(dataset, "fieldmap-unusable")  # the pair could measure distortion, but has no readout time


def multi_delay(dataset, acquired, stated, static, lead=0):
    """Pairs at the ``acquired`` delays, whose static share of M0 is ``static(delay)``, after some dummies."""
    head, volumes = dataset.head, [0.4 * dataset.head.m0] * lead
    for delay in acquired:
        control = head.m0 * static(delay)
        volumes += [control - head.difference(1.8, delay, kinetic=True, alpha=ALPHA), control]
    data = np.abs(np.stack(volumes, axis=-1))
    data += np.random.default_rng(0).normal(0, 0.02, data.shape)
    dataset.m0()
    dataset.run(
        context=("label", "control")[2 - lead :] + ("label", "control") * len(acquired),
        data=data,
        M0Type="Separate",
        PostLabelingDelay=[stated[0]] * lead + np.repeat(stated, 2).tolist(),
        RepetitionTimePreparation=5,
        **SUPPRESSED,
    )


class TestSign:
    def test_the_first_slices(self, dataset):
        head = dataset.head
        control = head.m0 * np.array([-0.2, -0.13, -0.06, 0.04, 0.1, 0.15, 0.2, 0.24])
        label = control - head.difference(1.8, 1.8, alpha=ALPHA, slices=SLICES)
        dataset.m0()
        fields = {"MRAcquisitionType": "2D", "SliceTiming": SLICES.tolist(), **SUPPRESSED}
        dataset.run(
            context=PAIRS, data=np.abs(np.stack([label, control] * 3, -1)), M0Type="Separate", **fields
        )
        assert_true(dataset, "sign-restored", tolerance=0.04)

    def test_most_delays(self, dataset):
        multi_delay(dataset, DELAYS * 2, DELAYS * 2, lambda delay: 0.2 * (delay - 1.55))
        assert_true(dataset, "sign-restored", tolerance=0.04)

    def test_a_slice_at_the_null_is_warned_of(self, dataset):
        head = dataset.head
        control = head.m0 * np.array([0.1, 0.1, 0.1, 0.003, 0.1, 0.1, 0.1, 0.1])
        data = np.abs(np.stack([control - head.difference(1.8, 1.8, alpha=ALPHA), control] * 3, -1))
        dataset.m0()
        dataset.run(context=PAIRS, data=data, M0Type="Separate", **SUPPRESSED)
        _, warnings, facts = outcome(dataset)
        assert "static-nulled" in warnings and "static-nulled" in [r.code for r in facts["GradeReasons"]]


class TestTiming:
    @pytest.mark.parametrize(
        ("acquired", "stated", "slope"),
        [(DELAYS * 4, sorted(DELAYS * 4), 0.05), (sorted(DELAYS * 4), DELAYS * 4, 0)],
    )
    def test_delays_listed_in_another_order(self, dataset, acquired, stated, slope):
        multi_delay(dataset, acquired, stated, lambda delay: 0.1 + slope * delay)
        assert_true(dataset, "delays-reordered", tolerance=0.04)

    @pytest.mark.parametrize("stated", [sorted(DELAYS * 4), [1.8] * 20])
    def test_an_order_that_cannot_be_recovered_is_warned_of(self, dataset, stated):
        multi_delay(
            dataset,
            np.random.default_rng(0).permutation(DELAYS * 4),
            stated,
            lambda delay: 0.05 + 0.05 * delay,
        )
        assert "timing-contradicted" in outcome(dataset)[1]

    @pytest.mark.parametrize("lead", [1, 2])
    def test_dummies_listed_as_pairs(self, dataset, lead):
        multi_delay(dataset, DELAYS, DELAYS, lambda delay: 0.1, lead)
        assert_true(dataset, "dummy-left-out", tolerance=0.04)

    def test_inflow_times_that_do_not_fit_in_the_tr(self, dataset):
        dataset.run(PostLabelingDelay=3.6)
        assert_true(dataset, "delay-holds-label")

    def test_inflow_times_that_fit(self, dataset):
        context = ("m0scan", *PAIRS)
        data = dataset.head.series(context, 1.4, 1.4, 8)
        dataset.run(
            context=context,
            data=data,
            LabelingDuration=1.4,
            PostLabelingDelay=2.8,
            RepetitionTimePreparation=8,
        )
        assert "delay-doubtful" in outcome(dataset)[1]

    def test_slice_times_that_start_late(self, dataset):
        context = ("m0scan", *PAIRS)
        data = dataset.head.series(context, slices=SLICES)
        dataset.run(context=context, data=data, MRAcquisitionType="2D", SliceTiming=(SLICES + 0.12).tolist())
        assert_true(dataset, "slice-timing-shifted")

    def test_look_locker_without_its_flag(self, dataset):
        def run(**fields):
            delays = [0, *[0.3, 0.6, 0.9] * 2]
            return read_run(
                dataset.run(
                    context=("m0scan", *["control"] * 3, *["label"] * 3), PostLabelingDelay=delays, **fields
                )
            )

        assumed = run(FlipAngle=25)
        assert assumed.acquisition.look_locker == ((2.1, 25), (2.4, 25), (2.7, 25))
        assert assumed.warnings[0].code == "look-locker-assumed"
        with pytest.raises(InputError, match="Look-Locker"):  # in pairs, it may be either
            read_run(dataset.run(PostLabelingDelay=[0, 0.3, 0.3, 0.6, 0.6], FlipAngle=25))
        assert run(FlipAngle=70).warnings[0].code == run().warnings[0].code == "look-locker-suspected"
        assert run(FlipAngle=25, LookLocker=False).warnings == run(FlipAngle=90).warnings == ()


class TestStatedFacts:
    def test_hematocrit_of_the_session_before_the_subjects(self, dataset):
        context = ("m0scan", *PAIRS)
        dataset.run("sub-01_ses-b", context, dataset.head.series(context, t1_blood=1 / (0.52 * 0.35 + 0.38)))
        (dataset.root / "participants.tsv").write_text("participant_id\thematocrit\nsub-01\t0.5\n")
        (dataset.root / "sub-01/sub-01_sessions.tsv").write_text(
            "session_id\tHct (%)\nses-a\t45\nses-b\t35\n"
        )
        dataset.assert_true_cbf(stem="sub-01_ses-b")

    @pytest.mark.parametrize(
        ("cell", "t1", "codes"),
        [
            ("0,42", 1.671, []),
            ("42 %", 1.671, []),
            ("n/a", 1.65, []),
            ("4.2", 1.65, ["hematocrit-unreadable"]),
        ],
    )
    def test_hematocrit_as_people_type_it(self, dataset, cell, t1, codes):
        image = dataset.run()
        text = f"participant_id\tHaematocrit\r\nsub-02\t0.3\r\nsub-01\t{cell}\r\n"
        (dataset.root / "participants.tsv").write_text(text, encoding="utf-16")
        run = read_run(image)
        assert run.constants().t1_blood == pytest.approx(t1, abs=1e-3)
        assert [warning.code for warning in run.warnings] == codes

    @pytest.mark.parametrize(
        ("name", "text", "used"),
        [
            ("participants.tsv", "participant_id\tHematocritPercent\nsub-01\t42\n", True),
            ("participants.tsv", "participant_id\thct_at_scan_time\nsub-01\t42\n", True),
            ("participants.tsv", "participant_id\thct\thct_date\nsub-01\t42\t2020-01-02\n", True),
            ("participants.tsv", "participant_id\thct\n1\t42\n", True),
            ("participants.tsv", "participant_id\thct\n7\t42\n", False),
            ("participants.tsv", "participant_id\thct\tsite\nsub-01\t42\tЖитль\n", False),
            ("participants.tsv", "participant_id\thct\nsub-01\0\t42\n", False),
            ("sub-01/sub-01_sessions.tsv", "session_id\thct\nses-1\t42\n", False),
        ],
    )
    def test_a_stated_hematocrit_is_used_or_warned_of(self, dataset, name, text, used):
        image = dataset.run()
        (dataset.root / name).write_text(text, encoding="cp1251")
        run = read_run(image)
        assert run.constants().t1_blood == pytest.approx(1.671 if used else 1.65, abs=1e-3)
        assert [warning.code for warning in run.warnings] == ["hematocrit-unreadable"] * (not used)

    def test_pulse_times_are_counted_and_the_product_is_stated(self, dataset):
        fields = {"BackgroundSuppressionPulseTime": [0, 1.9, 2.6, 3.1, 3.45], "LabelingEfficiency": 0.72}
        constants = read_run(dataset.run(BackgroundSuppression=True, **fields)).constants()
        assert constants.efficiency == pytest.approx(0.72 * 0.95**4)
        assert constants.notes[0].code == "efficiency-multiplied" and "19%" in constants.notes[0]

    def test_crushed_pairs_are_left_out(self, dataset):
        context = ("m0scan", *PAIRS, "label", "control")
        data = dataset.head.series(context)
        data[..., [1, 5]] += 0.4 * dataset.head.difference(1.8, 1.8)[..., None]
        dataset.run(context=context, data=data, VascularCrushingVENC=[0] + [3, 3, 0, 0] * 2)
        assert_true(dataset)

    def test_crushing_that_differs_by_delay_is_warned_of(self, dataset):
        image = dataset.run(PostLabelingDelay=[0, 1, 1, 2, 2], VascularCrushingVENC=[0, 3, 3, 0, 0])
        assert read_run(image).warnings[0].code == "crushing-mixed"


def test_a_series_at_ten_times_the_gain_gets_advice_that_makes_it_right(dataset):
    with_m0(
        dataset, "separate", [dataset.head.recovered(6)], False, scale=10, Manufacturer="SIEMENS Healthineers"
    )
    assert "pass --m0-scale 10," in outcome(dataset)[1]["cbf-implausible"]
    ratios, warnings, _ = outcome(dataset, m0_scale=10)
    assert not warnings and ratios == pytest.approx(1, abs=0.02)


def test_a_challenge_is_averaged_and_named(dataset):
    head, gains = dataset.head, [1] * 6 + [1.7] * 4 + [1] * 6
    control, difference = head.recovered(4.1), head.difference(1.8, 1.8)
    data = np.stack([control] + [v for gain in gains for v in (control - gain * difference, control)], -1)
    dataset.run(context=("m0scan", *("label", "control") * 16), data=data)
    head.cbf = head.cbf * np.mean(gains)
    assert_true(dataset, "flow-changed")


def test_controls_still_serve_as_m0_once_a_dummy_is_left_out(dataset):
    data = dataset.head.series(("control", *PAIRS))
    data[..., 0] *= 1.4
    dataset.run(context=("control", *PAIRS), data=data, M0Type="Absent")
    assert_true(dataset, "dummy-left-out")
