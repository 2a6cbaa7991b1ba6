"""Structure in the residuals, in a block of tissue that is made without the package's simulator."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from restore_nipype.core.checks.residuals import Patches, axis_loss, correction_harm, patch_misfit
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.simulation import protocol
from restore_nipype.report.verdict import METRICS

SHAPE = (24, 24, 24)
PATCH = np.exp(-(((np.indices(SHAPE).T - 10) / 5) ** 2).sum(-1)).T[..., None]


def signal(fibres, gradients):
    return np.exp(-1e-3 * gradients.bvals * (0.35 + 1.2 * (fibres @ gradients.bvecs.T) ** 2))


def tissue(gradients, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(*SHAPE, 4)), (2, 2, 2, 0))
    fibres = field[..., :3] / np.linalg.norm(field[..., :3], axis=-1, keepdims=True)
    return np.exp(0.3 * field[..., 3:] / field.std()) * signal(fibres, gradients)


def logs_of(clean, gradients, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(0, 1 / 40, (2, *clean.shape))
    data = np.hypot(clean + real, imaginary)
    return Patches(tissue(gradients), gradients, np.ones(SHAPE, bool), np.ones(3)).log_signals(data)


def fails(name, finding):
    return METRICS[name].level(finding.value) != "good"


def table(*shells):
    """One b=0 volume, then each (b, directions), as a head that turns by a degree sees them."""
    bvals = np.concatenate([[0.0], *([b] * len(directions) for b, directions in shells)])
    bvecs = np.vstack([np.zeros(3), *(directions for _, directions in shells)])
    turns = Rotation.from_rotvec(np.random.default_rng(0).normal(size=bvecs.shape), degrees=True)
    return Gradients(bvals, turns.apply(bvecs))


def even(count):
    return (gradients := protocol(count)).bvecs[~gradients.is_b0]


# Each component has one of two sizes, so its fourth power is a linear function of its square.
TWO_SIZES = np.array(
    [np.roll([1, 0.414 * j, 0.414 * k], n) for n in range(3) for j in (1, -1) for k in (1, -1)]
)
TWO_SIZES /= np.linalg.norm(TWO_SIZES[0])
SCHEMES = {
    "12": table((700, even(12))),
    "16": table((1000, even(16))),
    "30": table((1000, even(30))),
    "64 in a hemisphere": table((1000, even(64) * np.sign(even(64)[:, 2:]))),
    "64 at high b": table((2500, even(64))),
    "30 at low b, and 12": table((100, even(30)), (1000, even(12))),
    "Siemens' 12": table((1000, TWO_SIZES)),
    "Siemens' 12, thrice": table(*[(1000, TWO_SIZES)] * 3),
    "6, five times": table(*[(1000, even(6))] * 5),
    "7 and their opposites, twice": table(*[(1000, even(7)), (1000, -even(7))] * 2),
}


@pytest.mark.parametrize("gradients", SCHEMES.values(), ids=SCHEMES)
def test_noise_and_fibres_that_cross_throughout_a_patch_pass(gradients):
    crossing = np.mean([signal(np.array([1, side, 0]) / 2**0.5, gradients) for side in (1, -1)], 0)
    for seed, clean in enumerate((tissue(gradients), np.where(PATCH > 0.3, crossing, tissue(gradients)))):
        logs = logs_of(clean, gradients, seed)
        assert not fails("patch_misfit", patch_misfit(logs, gradients))
        assert not fails("axis_loss", axis_loss(logs, gradients, np.eye(3)))


@pytest.mark.parametrize(("axis", "words"), [*enumerate(["left to right", "back to front", "foot to head"])])
def test_vibration_is_found_along_its_axis_of_the_scanner(axis, words):
    gradients, to_scanner = protocol(30), Rotation.random(rng=axis).as_matrix()
    loss = 0.6 * PATCH * (gradients.bvecs @ to_scanner[axis]) ** 4
    found = axis_loss(logs_of(tissue(gradients) * (1 - loss), gradients), gradients, to_scanner)
    assert (fails("axis_loss", found), words in found.cause) == (True, True)


@pytest.mark.parametrize("name", list(SCHEMES)[-4:])
def test_directions_that_cannot_show_vibration_give_no_value(name):
    gradients = SCHEMES[name]
    assert axis_loss(logs_of(tissue(gradients), gradients), gradients, np.eye(3)).value is None


def test_vibration_is_found_in_the_smaller_shell():
    gradients = table(*[(1000, even(6))] * 5, (700, even(24)))
    loss = 0.6 * PATCH * gradients.bvecs[:, 0] ** 4
    assert fails(
        "axis_loss", axis_loss(logs_of(tissue(gradients) * (1 - loss), gradients), gradients, np.eye(3))
    )


def test_shading_that_changes_from_volume_to_volume_is_measured():
    gradients = protocol(30)
    waves = ndimage.gaussian_filter(
        np.random.default_rng(1).normal(size=(*SHAPE, len(gradients))), (8, 8, 8, 0)
    )
    clean = tissue(gradients)
    loss = np.median(-np.log(clean[..., 2:] / clean[..., :1]).mean(-1))
    waves *= 0.08 * loss / np.median(waves.std(-1))
    found = patch_misfit(logs_of(clean * np.exp(waves), gradients), gradients)
    assert found.value == pytest.approx(0.08, rel=0.15)
    assert fails("patch_misfit", found)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda volume: 1.08 * volume,
        lambda volume: np.roll(volume, 1, 0),
        lambda volume: volume * (1 - 0.6 * PATCH[..., 0]),
    ],
    ids=["gain", "pose", "replacement"],
)
def test_a_wrong_correction_does_harm_and_its_opposite_none(spoil):
    gradients = protocol(20)
    right, wrong = tissue(gradients), tissue(gradients)
    wrong[..., 7] = spoil(wrong[..., 7])
    right, wrong = logs_of(right, gradients), logs_of(wrong, gradients, seed=1)
    harm = correction_harm(right, wrong, gradients)
    assert (fails("correction_harm", harm), "volume 7" in harm.cause) == (True, True)
    assert correction_harm(wrong, right, gradients).value < 0.003  # the noise of a patch's mean


@pytest.mark.parametrize(
    "gradients",
    [SCHEMES["12"], SCHEMES["30"], table((400, even(14)), (1500, even(14)))],
    ids=["12", "30", "shells"],
)
def test_harm_has_its_true_size_among_few_directions_and_with_kurtosis(gradients):
    logs = logs_of(tissue(gradients), gradients)
    logs += np.linspace(0, 0.3, len(logs))[:, None] * (gradients.bvals / 1500) ** 2
    harm = correction_harm(logs, logs - 0.2 * (np.arange(len(gradients)) == 5), gradients)
    assert harm.value == pytest.approx(0.2, abs=0.04)  # what the residual held before is taken off


def test_too_few_directions_give_no_value():
    gradients = protocol(9)
    logs = logs_of(tissue(gradients), gradients)
    found = patch_misfit(logs, gradients), axis_loss(logs, gradients, np.eye(3))
    assert [each.value for each in (*found, correction_harm(logs, logs, gradients))] == [None] * 3
