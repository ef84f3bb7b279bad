"""Designs and tests across subjects, against SciPy's and nilearn's own."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel
from scipy import stats

from aslflow.errors import UsageError
from aslflow.models.group.design_matrix import build_design, subject_means
from aslflow.models.group.inference import fit_contrast
from aslflow.models.group.options import GroupOptions

FDR, PERMUTED = GroupOptions(), GroupOptions(correction="permutation", permutations=1000)
RNG = np.random.default_rng(0)
AGES, VALUES = RNG.uniform(20, 80, 12), RNG.normal(50, 5, (24, 8))
ROWS = [
    {"participant_id": f"sub-{n}", "session": visit, "group": "non-user" if n < 5 else "user", "age": AGES[n]}
    for n in range(12)
    for visit in ("pre", "post")
]
MEANS = VALUES.reshape(12, 2, 8).mean(axis=1)


def found(spec, covariates=(), values=VALUES, options=FDR, rows=ROWS):
    design = build_design(spec, rows, covariates)
    return fit_contrast(
        design.matrix, np.array_split(subject_means(design.units, values), 3, axis=1), options
    )


def test_each_design_gives_the_textbook_test():
    two, paired, slope = map(found, ("group:user-non-user", "session:post-pre", "AGE"))
    expected = stats.ttest_ind(MEANS[5:], MEANS[:5])
    np.testing.assert_allclose([two.t, two.p], expected)
    np.testing.assert_allclose(two.p_corrected, stats.false_discovery_control(expected.pvalue))
    np.testing.assert_allclose([paired.t, paired.p], stats.ttest_rel(VALUES[1::2], VALUES[::2]))
    line = stats.linregress(AGES, MEANS[:, 0])
    assert (slope.effect[0], slope.standard_error[0]) == pytest.approx((line.slope, line.stderr))


def test_an_adjusted_contrast_is_that_of_nilearns_second_level_model():
    images = [nib.Nifti1Image(row.reshape(2, 2, 2), np.eye(4)) for row in MEANS]
    design = pd.DataFrame({"user": np.arange(12) >= 5, "age": AGES, "constant": 1}, dtype=float)
    model = SecondLevelModel(mask_img=nib.Nifti1Image(np.ones((2, 2, 2), "u1"), np.eye(4)))
    expected = model.fit(images, design_matrix=design).compute_contrast("user", output_type="stat")
    np.testing.assert_allclose(
        found("group:user-non-user", ["age"]).t, expected.get_fdata().ravel(), rtol=1e-5
    )


def test_a_missing_value_costs_only_its_own_region():
    values = VALUES.copy()
    values[:2, 0], values[:, 1], values[:, 2] = np.nan, np.nan, 7
    result = found("group:user-non-user", values=values)
    assert result.subjects[:4].tolist() == [11, 0, 12, 12] and np.isnan(result.p_corrected[1:3]).all()
    assert result.p[0] == pytest.approx(stats.ttest_ind(MEANS[5:, 0], MEANS[1:5, 0]).pvalue)


@pytest.mark.parametrize("subjects", [4, 10])
def test_sign_flips_match_the_exact_test_over_all_blocks(subjects):
    values = (VALUES + np.arange(24)[:, None] % 2 * np.arange(8) * 2)[: 2 * subjects]
    signs = np.indices((2,) * subjects).reshape(subjects, -1).T * 2 - 1
    t = np.abs(stats.ttest_1samp(signs[..., None] * (values[1::2] - values[::2]), 0, axis=1).statistic)
    exact = (t.max(axis=1)[:, None] >= t[-1] - 1e-9).mean(axis=0)
    result = found("session:post-pre", values=values, options=PERMUTED, rows=ROWS[: 2 * subjects])
    np.testing.assert_allclose(result.p_corrected, exact, atol=0.04)


@pytest.mark.parametrize("spec", ["group:user-non-user", "session:post-pre"])
def test_the_permutation_null_is_adjusted_for_covariates(spec):
    """Age drives all 60 regions alike. A null that kept this would take them for one test, not 60."""
    rng, paired = np.random.default_rng(2), spec.startswith("session")
    tested = np.ones(12) if paired else (np.arange(12) >= 5).astype(float)
    observed = np.outer(AGES - AGES.mean(), np.ones(60)) + rng.normal(size=(12, 60))
    observed[:, :10] += np.outer(tested, np.linspace(0.5, 3, 10))
    values = np.repeat(observed, 2, axis=0)
    if paired:
        values[::2] = 0

    # Freedman and Lane's procedure, written out: permute the residuals of the model without the effect.
    reduced = np.column_stack([AGES - AGES.mean(), *([] if paired else [np.ones(12)])])
    full = np.column_stack([tested, reduced])

    def absolute_t(data):
        coefficients, squares, *_ = np.linalg.lstsq(full, data, rcond=None)
        variance = squares / (12 - full.shape[1]) * np.linalg.inv(full.T @ full)[0, 0]
        return np.abs(coefficients[0]) / np.sqrt(variance)

    residuals = observed - reduced @ np.linalg.lstsq(reduced, observed, rcond=None)[0]
    shuffled = (
        residuals * rng.choice([-1, 1], (12, 1)) if paired else rng.permutation(residuals)
        for _ in range(4000)
    )
    null = np.array([absolute_t(data).max() for data in shuffled])
    expected = (null[:, None] >= absolute_t(observed)).mean(axis=0)
    assert ((expected > 0.1) & (expected < 0.9)).sum() >= 3
    np.testing.assert_allclose(found(spec, ["age"], values, PERMUTED).p_corrected, expected, atol=0.05)


@pytest.mark.parametrize(
    ("spec", "covariates", "cause"),
    [
        ("sex", [], "'sex'.*participant_id, session"),
        ("group", [], "non-user, user"),
        ("age", ["participant_id"], "--contrast age .* 12 subjects.* 15 "),
    ],
)
def test_a_contrast_that_cannot_be_made_says_why(spec, covariates, cause):
    with pytest.raises(UsageError, match=cause):
        build_design(spec, ROWS, covariates)
