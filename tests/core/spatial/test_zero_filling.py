"""Zero-filled images, made here with NumPy's and SciPy's Fourier transforms."""

import numpy as np
import pytest
from scipy import ndimage, signal

from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.zero_filling import Resizing, acquired_grid
from restore_nipype.io.reading.series import read_series


def grid_of(data):
    return Grid.centred(data.shape[:3], np.ones(3))


def filled(data, sizes, noise=0.0, axes=(0, 1)):
    """Return the magnitude of an image with complex noise, on a larger matrix."""
    real, imaginary = np.random.default_rng(0).normal(0, noise, (2, *data.shape))
    image = data + real + 1j * imaginary
    for axis, size in zip(axes, sizes, strict=True):
        image = signal.resample(image, size, axis=axis)
    return np.abs(image).astype(np.float32)


@pytest.mark.parametrize("sizes", [(64, 76), (96, 96), (52, 62)])
@pytest.mark.parametrize("noise", [10, 100])
def test_the_acquired_matrix_is_found_in_any_storage_order(still_scan, sizes, noise):
    data = filled(still_scan.data, sizes, noise)
    found = acquired_grid(data, still_scan.gradients, grid_of(data))
    # The head's outline smears the spectrum by two or three frequencies on either side.
    assert (np.abs(np.subtract(found.shape, still_scan.data.shape[:3]) - (3, 3, 0)) <= (4, 4, 0)).all()
    assert found.points().mean(0) == pytest.approx(0, abs=1e-9)
    turned = data[::-1].transpose(2, 0, 1, 3)
    assert np.array_equal(
        acquired_grid(turned, still_scan.gradients, grid_of(turned)).shape, np.roll(found.shape, 1)
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda data: data,
        lambda data: filled(data, (36, 42)),
        lambda data: filled(data, (64,), axes=(0,)),
        lambda data: ndimage.gaussian_filter(
            np.random.default_rng(0).normal(ndimage.zoom(data[:, :, 12:20], (2, 2, 1, 1), order=1), 40),
            (1, 1, 0, 0),
        ),
    ],
    ids=["as acquired", "hardly filled", "one axis", "smoothed"],
)
def test_other_images_are_left_alone(still_scan, make):
    data = make(still_scan.data)
    assert acquired_grid(data, still_scan.gradients, grid := grid_of(data)) is grid


@pytest.mark.parametrize("seed", range(4))
def test_spikes_in_k_space_do_not_pass_for_a_cutoff(still_scan, seed):
    """Waves of every frequency up to 0.6 of the Nyquist frequency, and none above, make the same step."""
    rng, data = np.random.default_rng(seed), still_scan.data.copy()
    i, j = np.indices(data.shape[:2])
    for index, volume in np.argwhere(rng.random(data.shape[2:]) < 0.3):
        along_i, along_j = rng.uniform(-0.3, 0.3, 2)
        data[..., index, volume] += 10 * still_scan.sigma * np.cos(2 * np.pi * (along_i * i + along_j * j))
    assert acquired_grid(data, still_scan.gradients, grid := grid_of(data)) is grid


def test_real_scans_with_filters_and_partial_fourier_are_left_alone(shared):
    for name in ("canon-ax", "prisma-2axis", "siemens-sag-ap", "xa30-b2500-ap"):
        assert not read_series(shared / "data" / name / "dwi.nii.gz").to_acquired()


@pytest.mark.parametrize(("small", "large"), [((9, 11, 4), (18, 27, 4)), ((7, 5, 9), (7, 16, 20))])
def test_resizing_is_exact_for_waves_and_loses_nothing(small, large):
    def wave(shape):
        places = [(np.arange(size) + 0.5) / size for size in shape]
        return np.cos(
            2 * np.pi * sum(np.meshgrid(3 * places[0], 2 * places[1], places[2] + 0.1, indexing="ij"))
        )

    resizing = Resizing(Grid(small, np.eye(4)), Grid(large, np.eye(4)))
    assert resizing.signal(wave(small)) == pytest.approx(wave(large), abs=1e-5)
    noise = np.random.default_rng(0).normal(size=(*small, 3))
    assert resizing.inverse.signal(resizing.signal(noise)) == pytest.approx(noise, abs=1e-5)
    assert resizing.signal(noise).std() == pytest.approx(noise.std(), rel=1e-5)
    assert np.array_equal(resizing.inverse.nearest(resizing.nearest(noise)), noise)
    assert np.array_equal(resizing.nearest(noise[:, ::-1])[:, ::-1], resizing.nearest(noise))
