"""EstimateFieldmap and JoinRuns on files, against the simulator's field."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from restore_nipype import DataWarning, InputError
from restore_nipype.core.simulation import (
    Scenario,
    gradient_echoes,
    interleaved,
    protocol,
    reversed_b0,
    simulate,
)
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.rigid import rigid_matrices
from restore_nipype.interfaces import EstimateFieldmap, JoinRuns, ResampleDWI
from restore_nipype.io.reading.images import write_image
from restore_nipype.io.simulation import write_simulation
from restore_nipype.io.text import write_json

SCENARIO = Scenario(shape=(40, 52, 40), gradients=protocol(6, n_b0=1), readout_time=0.025)
MOVED = rigid_matrices(np.array([2, 0, -2, 0.03, 0, 0.04]), np.zeros(3))


def write_phase_difference(stem, echoes):
    """Write ``<stem>_phasediff.nii`` in Siemens' units, with its sidecar and magnitude; return its path."""
    first, second = echoes.images
    affine = np.diag([*np.multiply(echoes.voxel_sizes, (-1, 1, 1)), 1])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(first.shape) - 1) / 2
    grid, path = Grid(first.shape, affine), stem.with_name(f"{stem.name}_phasediff.nii")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_image(stem.with_name(f"{stem.name}_magnitude1.nii"), np.abs(first).astype(np.float32), grid)
    write_json(path.with_suffix(".json"), {"EchoTime1": echoes.times[0], "EchoTime2": echoes.times[1]})
    return write_image(path, np.floor(np.angle(second / first) * 4096 / np.pi).astype(np.int16), grid)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def scan():
    return simulate(SCENARIO)


@pytest.fixture
def dwi(scan):
    return write_simulation("dwi.nii", scan).dwi


def edit(image, **keys):
    """Change the sidecar of an image; None removes a key."""
    path = Path(image).with_suffix(".json")
    content = (json.loads(path.read_text()) if path.exists() else {}) | keys
    path.write_text(json.dumps({key: value for key, value in content.items() if value is not None}))
    return image


def estimate(dwi, *images, **settings):
    return (
        EstimateFieldmap(in_file=dwi, **({"in_fieldmaps": list(images)} if images else {}), **settings)
        .run()
        .outputs
    )


def error(scan, outputs):
    """Return the spread of the field's error in the brain, over that of the field."""
    hertz = nib.as_closest_canonical(nib.load(outputs.fieldmap_file)).get_fdata()[::-1]
    inner = ndimage.binary_erosion(scan.brain)
    return (hertz - scan.field)[inner].std() / scan.field[inner].std()


@pytest.mark.parametrize(("own", "other"), [("LAS", "LAS"), ("RPS", "LAS"), ("SLA", "PIR")])
def test_a_reversed_image_gives_the_field_despite_motion_gain_and_storage(scan, own, other):
    reverse = reversed_b0(SCENARIO, MOVED)
    epi = write_simulation("epi.nii", replace(reverse, data=1.3 * reverse.data), other).dwi
    assert error(scan, estimate(write_simulation("dwi.nii", scan, own).dwi, epi)) < 0.15


def test_an_encoding_at_right_angles_will_do(scan, dwi):
    assert (
        error(scan, estimate(dwi, write_simulation("epi.nii", reversed_b0(SCENARIO, phase_axis=0)).dwi)) < 0.2
    )


@pytest.mark.parametrize("kind", ["phasediff", "phases", "Hz", "rad/s", "T"])
def test_each_kind_of_field_map_gives_the_field(scan, dwi, kind):
    echoes = gradient_echoes(SCENARIO, MOVED)
    images = [write_phase_difference(Path("gre"), echoes)]
    affine = nib.load(images[0]).affine

    def write(suffix, values, **keys):
        nib.Nifti1Image(values.astype(np.float32), affine).to_filename(f"gre_{suffix}.nii")
        return edit(f"gre_{suffix}.nii", **keys)

    if kind == "phases":
        images = [
            write(f"phase{n + 1}", np.angle(echoes.images[n]), EchoTime=echoes.times[n]) for n in (0, 1)
        ]
    elif kind != "phasediff":
        hertz = np.angle(echoes.images[1] / echoes.images[0]) / (2 * np.pi * np.diff(echoes.times))
        images = [
            write("fieldmap", hertz * {"Hz": 1, "rad/s": 2 * np.pi, "T": 1 / 42.577e6}[kind], Units=kind)
        ]
    assert error(scan, estimate(dwi, *images)) < 0.2


def test_a_wrapped_phase_is_unwrapped():
    scenario = replace(SCENARIO, readout_time=0.02)
    scan, echoes = simulate(scenario), gradient_echoes(scenario)
    late = echoes.images[0] * np.exp(3j * np.angle(echoes.images[1] / echoes.images[0]))
    assert scan.field[scan.brain].max() * 0.0075 > 0.5
    wrapped = echoes._replace(images=np.array([echoes.images[0], late]), times=(0.0049, 0.0124))
    assert (
        error(
            scan,
            estimate(write_simulation("dwi.nii", scan).dwi, write_phase_difference(Path("gre"), wrapped)),
        )
        < 0.2
    )


def test_the_field_undoes_the_distortion(scan, dwi):
    field = estimate(dwi, write_simulation("epi.nii", reversed_b0(SCENARIO)).dwi).fieldmap_file
    corrected, right = (
        nib.load(ResampleDWI(in_file=dwi, in_fieldmap=field).run().outputs.dwi_file),
        simulate(replace(SCENARIO.gone_right(), snr=np.inf)),
    )
    far = scan.brain & (np.abs(scan.field) > 20)
    assert (
        np.abs(corrected.get_fdata() - right.data)[far, 0].mean()
        < 0.4 * np.abs(scan.data - right.data)[far, 0].mean()
    )


@pytest.mark.parametrize(
    ("own", "other", "words"),
    [
        ({"PhaseEncodingDirection": None}, {}, r"dwi\.nii.*Add PhaseEncodingDirection"),
        ({}, {"PhaseEncodingDirection": None}, r"epi\.nii.*reference_direction"),
        ({}, {"PhaseEncodingDirection": "j"}, r"epi\.nii.*no reversed pair"),
    ],
)
def test_a_pair_without_its_directions_is_refused_by_file_key_and_cure(dwi, own, other, words):
    epi = write_simulation("epi.nii", reversed_b0(SCENARIO)).dwi
    with pytest.raises(InputError, match=words):
        estimate(edit(dwi, **own), edit(epi, **other))


def test_settings_supply_what_sidecars_lack(scan, dwi):
    epi = write_simulation("epi.nii", reversed_b0(SCENARIO)).dwi
    bare = [edit(each, PhaseEncodingDirection=None, TotalReadoutTime=None) for each in (dwi, epi)]
    settings = {
        "phase_encoding_direction": ["j"],
        "total_readout_time": 0.025,
        "reference_direction": "opposite",
    }
    assert error(scan, estimate(*bare, **settings)) < 0.15


def test_a_field_map_needs_the_readout_time(dwi):
    with pytest.raises(InputError, match=r"dwi\.nii.*TotalReadoutTime"):
        estimate(
            edit(dwi, TotalReadoutTime=None), write_phase_difference(Path("gre"), gradient_echoes(SCENARIO))
        )


def test_a_pair_that_is_not_reversed_after_all_corrects_nothing(dwi):
    epi = edit(
        write_simulation("epi.nii", reversed_b0(SCENARIO, polarities=(1,))).dwi, PhaseEncodingDirection="j-"
    )
    with pytest.warns(DataWarning, match=r"epi\.nii.*not seem to be reversed"):
        assert "fieldmap_file" not in estimate(dwi, epi).get_traitsfree()


def test_a_field_map_of_the_wrong_sign_corrects_nothing(dwi):
    gre = write_phase_difference(Path("gre"), gradient_echoes(SCENARIO))
    with pytest.warns(DataWarning, match="agree less"):
        assert "fieldmap_file" not in estimate(edit(dwi, PhaseEncodingDirection="j-"), gre).get_traitsfree()


@pytest.fixture(scope="module")
def session():
    return simulate(replace(SCENARIO, gradients=interleaved(protocol(12)), polarities=(1, -1), run_gain=1.2))


def test_joined_runs_keep_their_order_tables_and_polarities(session):
    runs = [
        write_simulation(f"{axes}.nii", session, axes, run).dwi for run, axes in enumerate(["LAS", "PRI"])
    ]
    joined = JoinRuns(in_files=runs).run().outputs
    assert np.array_equal(nib.load(joined.dwi_file).get_fdata(), session.data)
    assert np.abs(np.loadtxt(joined.bvec_file).T - session.gradients.bvecs).max() < 1e-5
    assert error(session, estimate(joined.dwi_file)) < 0.15


def test_a_run_on_another_grid_is_put_where_its_header_says(session):
    still = simulate(session.scenario.gone_right())
    first, second = (write_simulation(f"run{run}.nii", still, run=run).dwi for run in (0, 1))
    image = nib.load(second, mmap=False)
    affine = image.affine @ nib.affines.from_matvec(np.eye(3), [2, 0, 0])
    nib.Nifti1Image(np.roll(image.get_fdata(), -2, 0), affine).to_filename(second)
    resampled = ResampleDWI(in_file=JoinRuns(in_files=[first, second]).run().outputs.dwi_file).run().outputs
    assert nib.load(resampled.dwi_file).get_fdata()[still.brain] == pytest.approx(
        still.data[still.brain], abs=0.5
    )


def test_runs_that_must_not_be_joined_are_refused_by_cause(session):
    first, second = (write_simulation(f"run{run}.nii", session, run=run).dwi for run in (0, 1))
    with pytest.raises(InputError, match=r"run0\.nii: it is given twice"):
        JoinRuns(in_files=[first, first]).run()
    with pytest.raises(InputError, match=r"run1\.nii.*echo time"):
        JoinRuns(in_files=[edit(first, EchoTime=0.08), edit(second, EchoTime=0.1)]).run()
    write_simulation(
        second, replace(session, scenario=replace(session.scenario, voxel_sizes=(4, 4, 5))), run=1
    )
    with pytest.raises(InputError, match=r"run1\.nii.*voxel size"):
        JoinRuns(in_files=[first, second]).run()


def test_a_copy_of_a_run_is_named_as_given_twice(session):
    first, copy = (write_simulation(f"{axes}.nii", session, axes, 0).dwi for axes in ("LAS", "RAS"))
    with pytest.raises(InputError, match=r"RAS\.nii.*LAS\.nii.*given twice"):
        JoinRuns(in_files=[first, copy]).run()


@pytest.fixture(scope="module")
def echoes():
    return gradient_echoes(SCENARIO)


@pytest.fixture
def write(echoes, tmp_path):
    """Return a function that writes an image on the field map's grid, with a sidecar of these keys."""
    (tmp_path / "plain").mkdir()
    affine = nib.load(write_phase_difference(tmp_path / "plain/gre", echoes)).affine

    def write_image(name, values, **keys):
        nib.Nifti1Image(values.astype(np.float32), affine).to_filename(f"{name}.nii")
        return edit(f"{name}.nii", **keys)

    return write_image


@pytest.mark.parametrize("form", ["GE", "Philips, wrapped", "Siemens", "later echo first", "degrees", "Hz"])
def test_a_field_map_is_read_as_vendors_deliver_it(scan, dwi, echoes, write, form):
    phase, magnitude = np.angle(echoes.images[1] / echoes.images[0]), np.abs(echoes.images[0])
    hertz, settings = phase / (2 * np.pi * np.diff(echoes.times)), {}
    times = dict(zip(("EchoTime1", "EchoTime2"), echoes.times, strict=True))
    if form == "GE":
        images = [write("b0map_fieldmaphz", hertz, Units="Hz", **times)]
        write("b0map", magnitude)
    elif form == "Philips, wrapped":
        assert scan.field[scan.brain].max() > 70
        images = [write("B0_e2_fieldmaphz", (hertz + 50) % 100 - 50, Units="Hz")]
        write("B0_e1", magnitude)
    elif form == "Siemens":
        images = [write("s_10_gre_e2_ph", np.rint(phase * 4096 / np.pi), SeriesNumber=10, **times)]
        write("s_9_gre_e1", magnitude, SeriesNumber=9)
    elif form == "later echo first":
        images = [write(f"gre_e{n + 1}_ph", np.angle(echoes.images[n])) for n in (1, 0)]
        settings = {"echo_time_difference": float(np.diff(echoes.times)[0])}
        write("gre_e1", magnitude)
    else:
        images = [write("gre_phasediff", hertz if form == "Hz" else np.degrees(phase), Units=form, **times)]
        write("gre_magnitude1", magnitude)
    with warnings.catch_warnings(action="error", category=DataWarning):
        assert error(scan, estimate(dwi, *images, **settings)) < 0.2


@pytest.mark.parametrize(("inside", "outside"), [(np.nan, np.nan), (7, 7), (0, np.inf), (np.nan, 3), (0, 3)])
def test_a_field_map_that_holds_nothing_is_refused(dwi, echoes, write, inside, outside):
    magnitude = np.abs(echoes.images[0])
    write("gre_magnitude", magnitude)
    values = np.where(magnitude > magnitude.mean() / 2, inside, outside)
    with pytest.raises(InputError, match=r"gre_fieldmap\.nii: it is empty"):
        estimate(dwi, write("gre_fieldmap", values, Units="Hz"))


@pytest.mark.parametrize("factor", [0.5, 2.5])
def test_a_wrong_readout_time_is_found_from_the_images(dwi, echoes, factor):
    with pytest.warns(DataWarning, match="TotalReadoutTime"):
        outputs = estimate(
            edit(dwi, TotalReadoutTime=factor * SCENARIO.readout_time),
            write_phase_difference(Path("gre"), echoes),
        )
    assert ("fieldmap_file" in outputs.get_traitsfree()) == (factor < 2)


@pytest.fixture(scope="module")
def reverse():
    return reversed_b0(SCENARIO)


@pytest.mark.parametrize(
    ("name", "keys"), [("T2w", {}), ("epi", {"TotalReadoutTime": 0}), ("epi", {"MRAcquisitionType": "3D"})]
)
def test_an_undistorted_image_is_refused_as_a_reversed_one(dwi, reverse, name, keys):
    with pytest.raises(InputError, match=f"{name}.*undistorted"):
        estimate(dwi, edit(write_simulation(f"{name}.nii", reverse).dwi, **keys))


def test_a_pair_that_differs_in_shading_and_shim_is_flagged_for_each(dwi, reverse):
    across = np.linspace(-1, 1, len(reverse.data))[:, None, None, None]
    epi = write_simulation("epi.nii", replace(reverse, data=reverse.data * (1 + 0.8 * across**2))).dwi
    with pytest.warns(DataWarning, match="shading"), pytest.warns(DataWarning, match="ShimSetting"):
        estimate(edit(dwi, ShimSetting=[1, 2]), edit(epi, ShimSetting=[1, 3]))


def test_a_bad_image_gives_way_to_the_next_and_weighted_volumes_are_told_without_a_table(scan, dwi, reverse):
    empty = write_simulation("empty.nii", replace(reverse, data=0 * reverse.data)).dwi
    epi = write_simulation("epi.nii", reverse)
    image = nib.load(epi.dwi, mmap=False)
    volumes = np.concatenate([scan.data[..., 1:3], reverse.data[..., :1]], -1)
    nib.Nifti1Image(volumes, image.affine).to_filename(epi.dwi)
    Path("epi.bval").unlink(missing_ok=True)
    with (
        pytest.warns(DataWarning, match=r"empty\.nii.*Another field"),
        pytest.warns(DataWarning, match="volume 2"),
    ):
        assert error(scan, estimate(dwi, empty, epi.dwi)) < 0.15
