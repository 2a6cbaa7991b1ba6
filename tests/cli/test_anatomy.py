"""The anatomical image from the command line, against the simulator's truth, ITK and MRtrix."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from restore_nipype import InputError
from restore_nipype.cli import main
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.simulation import Scenario, anatomical_image, protocol, simulate
from restore_nipype.core.simulation.physics import off_resonance
from restore_nipype.core.simulation.scanner import grid_points, read_tissue
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.interfaces import RegisterAnatomical
from restore_nipype.interfaces.framework import memory
from restore_nipype.io.reading.anatomical import choose_anatomical
from restore_nipype.io.reading.field_images import Field, write_field
from restore_nipype.io.results.records import read_record
from restore_nipype.io.simulation import write_anatomical, write_simulation
from restore_nipype.workflows import init_dti_wf

SCENARIO = Scenario(shape=(32, 38, 32), voxel_sizes=(5.0,) * 3, gradients=protocol(12), readout_time=0.04)
HERTZ = off_resonance(SCENARIO, grid_points(SCENARIO.shape, SCENARIO.voxel_sizes))
POSE = np.eye(4)
POSE[:3] = np.c_[Rotation.from_rotvec((12, -8, 20), degrees=True).as_matrix(), (4, -3, 2)]
MAP = "model-tensor_param-{}_dwimap.nii.gz"
V1 = MAP.format("v1")
TOOLS = {"MRTRIX_NTHREADS": "0", "FSLOUTPUTTYPE": "NIFTI_GZ"}


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """A bare sidecar, and a T2w that is stored in another order, with a qform that lies elsewhere."""
    root, scan = tmp_path_factory.mktemp("anatomy"), simulate(SCENARIO)
    files = write_simulation(root / "raw/sub-01/dwi/sub-01_dwi.nii", scan, "RAS")
    files.sidecar.write_text('{"PhaseEncodingAxis": "j"}')
    (root / "raw/dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.9.0"}')
    data, grid = anatomical_image(SCENARIO, "T2w", POSE, (4.0, 4.0, 4.0))
    image, elsewhere = nib.Nifti1Image(data, grid.affine).as_reoriented([[2, 1], [0, -1], [1, 1]]), np.eye(4)
    elsewhere[:3] = np.c_[Rotation.from_rotvec((0, 9, 0), degrees=True).as_matrix(), (7, 0, -5)]
    image.set_qform(elsewhere @ image.affine, 1, update_affine=False)
    anat = root / "raw/sub-01/anat/sub-01_T2w.nii"
    anat.parent.mkdir()
    image.to_filename(anat)
    settings = ["resample.grid=anatomical", "resample.voxel_size=4", "export.tensor_formats=mrtrix,itk"]
    command = [
        "bids",
        root / "raw",
        root / "out",
        "participant",
        "--quiet",
        "--nprocs",
        1,
        "--set",
        *settings,
    ]
    assert main(list(map(str, command))) == 0

    def path(name):
        return root / f"out/sub-01/dwi/sub-01_{name}"

    return SimpleNamespace(
        scan=scan, dwi=files.dwi, anat=anat, path=path, read=lambda n: nib.load(path(n)).get_fdata()
    )


def test_a_bare_sidecar_gives_a_displacement_and_no_hertz(session):
    brain, true = session.scan.brain, HERTZ * SCENARIO.readout_time * 5
    found = session.read("desc-displacement_dwimap.nii.gz")[::-1]
    assert (found - true)[brain].std() < true[brain].std() / 2
    assert not session.path("desc-preproc_fieldmap.nii.gz").exists()
    page = session.path("report.html").read_text()
    assert "FA, corrected" in page
    assert "Field (Hz)" not in page
    methods = json.loads(session.path("provenance.json").read_text())["methods"]
    assert "T2-weighted" in methods
    assert "not corrected" not in methods
    assert json.loads(session.path("qc.json").read_text())["distortion_corrected_by"] == "anatomical"


def test_itk_with_the_transform_puts_a_map_where_we_put_it(session):
    transform = sitk.ReadTransform(session.path("from-dwi_to-T2w_mode-image_xfm.txt"))
    own, ours = (sitk.ReadImage(session.path(space + MAP.format("md"))) for space in ("", "space-T2w_"))
    reference = sitk.ReadImage(session.anat)
    assert np.allclose(
        ours.GetOrigin() + ours.GetDirection(), reference.GetOrigin() + reference.GetDirection(), atol=1e-3
    )
    theirs, ours = map(
        sitk.GetArrayFromImage, (sitk.Resample(own, reference, transform, sitk.sitkBSpline), ours)
    )
    inner = ndimage.binary_erosion(ours > 0, iterations=2)
    shifts = [np.zeros(3), *np.eye(3) / 4, *-np.eye(3) / 4]
    errors = [np.abs(ndimage.shift(theirs, shift) - ours)[inner].mean() for shift in shifts]
    assert np.argmin(errors) == 0


def test_the_official_validator_finds_no_error(session):
    command = [Path(sys.executable).with_name("bids-validator-deno"), session.path("").parents[2], "--json"]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"})
    assert [each for each in json.loads(done.stdout)["issues"]["issues"] if each["severity"] == "error"] == []


def angles(first, second):
    return np.degrees(np.arccos(np.abs((first * second).sum(-1)).clip(0, 1)))


def test_directions_on_the_anatomical_grid_are_the_heads(session):
    image = nib.load(session.path("space-T2w_model-tensor_param-v1_desc-mrtrix_dwimap.nii.gz"))
    points = Grid(image.shape[:3], image.affine).points() * (-1, 1, 1)
    truth = TensorMaps(read_tissue(SCENARIO, points @ POSE[:3, :3].T + POSE[:3, 3]).tensor)
    found, true = image.get_fdata().reshape(-1, 3), truth.v1 @ POSE[:3, :3] * (-1, 1, 1)
    chosen = (truth.fa > 0.5) & found.any(1)
    cone = session.read("space-T2w_model-tensor_param-v1_desc-cone_dwimap.nii.gz").ravel()
    assert np.median(angles(found, true)[chosen]) < np.median(cone[chosen]) < 12  # the head turned by 25


@pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="MRtrix is not installed")
def test_mrtrix_finds_the_same_directions_in_that_series(session, tmp_path):
    series, bvec, bval = (
        session.path(f"space-T2w_desc-preproc_dwi.{end}") for end in ("nii.gz", "bvec", "bval")
    )
    for command in (
        [
            "dwi2tensor",
            "-fslgrad",
            bvec,
            bval,
            "-mask",
            session.path("space-T2w_desc-brain_mask.nii.gz"),
            series,
            "t.nii",
        ],
        ["tensor2metric", "t.nii", "-vector", "v.nii", "-modulate", "none"],
    ):
        subprocess.run([*command, "-quiet", "-nthreads", "0"], cwd=tmp_path, check=True)
    paths = (
        tmp_path / "v.nii",
        *(session.path(f"space-T2w_{MAP.format(n)}") for n in ("v1_desc-mrtrix", "fa")),
    )
    theirs, ours, fa = (nib.as_closest_canonical(nib.load(path)).get_fdata() for path in paths)
    assert np.median(angles(theirs, ours)[fa > 0.4]) < 2


@pytest.fixture
def recipe(session, tmp_path):
    """Run the commands that the outputs page gives for a tool, and return a reader of what they wrote."""

    def run(tool, program):
        if not shutil.which(program):
            pytest.skip(f"{tool} is not installed")
        for path in (*session.path("").parent.iterdir(), session.anat):
            if not (tmp_path / path.name).exists():
                (tmp_path / path.name).symlink_to(path)
        page = (Path(__file__).parents[2] / "docs/outputs.md").read_text()
        commands = re.search(rf"### {tool}\n.*?```shell\n(.*?)```", page, re.DOTALL)[1]
        subprocess.run(["sh", "-ec", commands], cwd=tmp_path, check=True, env=os.environ | TOOLS)
        return lambda name: nib.load(tmp_path / name)

    return run


def test_mrtrix_takes_the_transform_and_the_tensor_as_the_manual_says(session, recipe, tmp_path):
    mask = nib.load(session.path(name := "space-T2w_desc-brain_mask.nii.gz"))
    to_qform = (mask.get_qform() @ np.linalg.inv(mask.get_sform()))[:3, :3]
    nib.Nifti1Image(mask.get_fdata(), mask.get_qform()).to_filename(tmp_path / f"sub-01_{name}")
    read = recipe("MRtrix", "mrtransform")
    names = "v1_T2w.nii", *(f"sub-01_space-T2w_{MAP.format(name)}" for name in ("v1_desc-mrtrix", "fa"))
    theirs, ours, fa = (nib.as_closest_canonical(read(name)).get_fdata() for name in names)
    assert np.median(angles(theirs, ours @ to_qform.T)[fa > 0.4]) < 5  # the head turned by 25
    tensor = nib.as_closest_canonical(read("finer.nii")).get_fdata()[1::3, 1::3, 1::3]
    own = read(f"sub-01_{MAP.format('diffusivity_desc-mrtrix')}").get_fdata()
    assert tensor == pytest.approx(own, abs=1e-7)


def test_ants_takes_the_transform_and_the_tensor_as_the_manual_says(session, recipe):
    read = recipe("ANTs", "antsApplyTransforms")
    names = "tensor_T2w.nii.gz", f"sub-01_space-T2w_{MAP.format('diffusivity_desc-itk')}"
    theirs, ours = (TensorMaps(read(name).get_fdata()[:, :, :, 0, [0, 1, 3, 2, 4, 5]]) for name in names)
    assert np.median(angles(theirs.v1, ours.v1)[ours.fa > 0.4]) < 5
    fa, inner = read("fa_T2w.nii.gz").get_fdata(), ndimage.binary_erosion(ours.fa > 0, iterations=2)
    shifts = [np.zeros(3), *np.eye(3) / 2, *-np.eye(3) / 2]
    assert np.argmin([np.abs(ndimage.shift(fa, shift) - ours.fa)[inner].mean() for shift in shifts]) == 0


def test_fsl_takes_the_tensor_as_the_manual_says(session, recipe):
    v1, fa = recipe("FSL", "fslmaths")("dti_V1.nii.gz").get_fdata(), session.read(MAP.format("fa"))
    assert np.median(angles(v1, session.read(V1))[fa > 0.4]) < 0.1


def test_finer_voxels_have_no_smaller_error_bars(session):
    own, finer = (session.read(f"{space}{MAP.format('md_desc-sd')}") for space in ("", "space-T2w_"))
    assert np.median(finer[finer > 0]) == pytest.approx(np.median(own[own > 0]), rel=0.05)


def test_a_denoised_series_goes_to_other_voxels_and_is_rerun(cli, still_scan, still_files, tmp_path):
    anat = write_anatomical(
        tmp_path / "head.nii", anatomical_image(still_scan.scenario, "T1w", None, (4.0,) * 3)
    )
    settings = [
        "--template",
        "fit-only",
        "--nprocs",
        1,
        "--set",
        "denoise.enabled=true",
        "resample.voxel_size=6",
    ]
    assert cli("run", still_files.dwi, "--anat", anat, "-o", tmp_path / "out", *settings).status == 0
    assert (tmp_path / "out/still_from-dwi_to-T1w_mode-image_xfm.txt").exists()
    sidecar = json.loads((tmp_path / "out/still_space-dwi_desc-preproc_dwi.json").read_text())
    assert sidecar["Denoised"]
    assert "denoising" in sidecar["ResampledFrom"]
    for name in ("md_desc-sd", "fa_desc-sd"):
        own, other = (
            nib.load(tmp_path / f"out/still_{s}{MAP.format(name)}").get_fdata() for s in ("", "space-dwi_")
        )
        assert np.median(other[other > 0]) == pytest.approx(np.median(own[own > 0]), rel=0.05)
    again = cli("rerun", tmp_path / "out/still_provenance.json", "-o", tmp_path / "again", "--nprocs", 1)
    assert "identical to the originals" in again.out


@pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_measured_field_of_the_wrong_sign_is_found_out(session, tmp_path, sign):
    files = write_simulation(tmp_path / "dwi.nii", session.scan)
    write_field(tmp_path / "field.nii", Field(sign * HERTZ), Grid(SCENARIO.shape, session.scan.affine))
    stage = RegisterAnatomical(
        in_file=files.dwi, in_anatomical=session.anat, in_fieldmap=tmp_path / "field.nii"
    )
    outputs = stage.run(cwd=tmp_path).outputs
    assert outputs.fieldmap_file == str(tmp_path / "field.nii")
    assert any("still distorted" in text for text in read_record(outputs.record_file).warnings) == (sign < 0)


@pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
def test_a_workflow_finds_the_phase_axis_of_a_scan_without_a_sidecar(session, tmp_path):
    scenario = replace(SCENARIO, phase_axis=0, eddy_mm=0.2)
    scan = simulate(scenario)
    files = write_simulation(tmp_path / "s_dwi.nii", scan, "PRS")
    files.sidecar.unlink()
    settings = {
        "slices.enabled": False,
        "outliers.enabled": False,
        "resample": {"grid": "anatomical", "voxel_size": 4},
    }
    workflow = init_dti_wf(settings=settings, anat_file=session.anat)
    workflow.base_dir = tmp_path
    workflow.inputs.inputnode.trait_set(dwi_file=files.dwi, output_dir=tmp_path)
    workflow.run()
    found = nib.as_closest_canonical(nib.load(tmp_path / "s_desc-displacement_dwimap.nii.gz")).get_fdata()
    true = -HERTZ * scenario.readout_time * 5  # stored indices run to the right, the scenario's to the left
    assert (found[::-1] - true)[scan.brain].std() < true[scan.brain].std() / 2
    ours, other = (
        nib.load(path).get_fdata()
        for path in (tmp_path / f"s_space-T2w_{V1}", session.path(f"space-T2w_{V1}"))
    )
    fa = nib.load(tmp_path / f"s_space-T2w_{MAP.format('fa')}").get_fdata()
    assert np.median(angles(ours, other)[fa > 0.5]) < 8  # two fits' noise; a wrong frame gives 25 or more


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("resample.grid=anatomical", "no anatomical image"),
        ("susceptibility.method=anatomical", "no anatomical image"),
        ("resample.voxel_size=0.02", "Set resample.voxel_size to"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(fit_only, tmp_path, setting, words):
    finished = fit_only("--set", setting)
    assert finished.status == 2
    assert words in finished.err
    assert not finished.stages(reused=False)


def test_a_series_is_no_anatomical_image(fit_only, dwi):
    assert "Give a 3-D T2w or T1w image" in fit_only("--anat", dwi).err


def test_the_voxel_size_that_is_offered_fits(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "address_space_gb", lambda: 1.0)
    grid = Grid.centred((256, 256, 176), np.ones(3))
    with pytest.raises(InputError) as refusal:
        memory.check_grid_memory(tmp_path, grid, 60)
    size = float(re.search(r"voxel_size to ([\d.]+)", str(refusal.value))[1])
    memory.check_grid_memory(tmp_path, grid.with_voxel_sizes(size), 60)
    with pytest.raises(InputError):
        memory.check_grid_memory(tmp_path, grid.with_voxel_sizes(size - 0.1), 60)


def test_the_best_of_a_sessions_images_is_taken(copy_scan, tmp_path):
    dwi, anat = copy_scan(tmp_path / "dwi/sub-01_dwi"), tmp_path / "anat"
    anat.mkdir()
    best_last = {
        "acq-slab_T2w": (3, 3, 1),
        "ce-gad_T1w": (7, 7, 7),
        "T1w": (8, 8, 8),
        "acq-thick_T2w": (9, 9, 20),
        "run-9_T2w": (9, 9, 9),
        "run-10_T2w": (9, 9, 9),
    }
    (anat / "sub-01_acq-broken_T2w.nii").write_text("no image")
    for name, sizes in best_last.items():
        nib.Nifti1Image(np.ones((20,) * 3, "f4"), np.diag([*sizes, 1])).to_filename(
            anat / f"sub-01_{name}.nii"
        )
        choice = choose_anatomical(dwi)
        assert choice.image.name == f"sub-01_{name}.nii"
        assert choice.image.name in choice.note
        assert ["acq-broken" in fault for fault in choice.faults] == [True]
    (tmp_path / "filter.json").write_text('{"t2w": {"acquisition": "thick"}}')
    assert "thick" in choose_anatomical(dwi, tmp_path / "filter.json").image.name


def test_results_of_a_series_that_is_named_after_a_space_are_spared(fit_only, contents, tmp_path):
    assert fit_only("--prefix", "s_space-T2w").status == 0
    before = contents(tmp_path / "out")
    assert fit_only().status == 0
    assert before.items() <= contents(tmp_path / "out").items()
