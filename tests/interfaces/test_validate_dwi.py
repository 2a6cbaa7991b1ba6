import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from restore_nipype import DataWarning, InputError
from restore_nipype.interfaces import ValidateDWI
from restore_nipype.io.results.records import read_record

pytestmark = pytest.mark.filterwarnings("error::restore_nipype.DataWarning")


def validate(folder, **inputs):
    folder.mkdir(exist_ok=True)
    return ValidateDWI(**inputs).run(cwd=folder).outputs


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_read_only_folder_gives_files_that_other_tools_read(still_scan, still_files, tmp_path):
    source = Path(shutil.copytree(still_files.dwi.parent, tmp_path / "bébé's [scan] 1.0"))
    nib.Nifti1Image(still_scan.brain * 255.0, still_scan.affine).to_filename(source / "mask.nii.gz")
    before = contents(source)
    source.chmod(0o555)
    try:
        clean = validate(tmp_path / "out", in_file=source / "still_dwi.nii", in_mask=source / "mask.nii.gz")
    finally:
        source.chmod(0o755)
    assert contents(source) == before
    assert_array_equal(nib.load(clean.dwi_file).get_fdata(), still_scan.data)
    assert_array_equal(nib.load(clean.mask_file).get_fdata(), still_scan.brain)
    assert_array_equal(np.loadtxt(clean.bval_file), still_scan.gradients.bvals)
    assert_allclose(np.loadtxt(clean.bvec_file).T, still_scan.gradients.bvecs, atol=1e-7)
    acquired = json.loads(still_files.sidecar.read_text())
    assert json.loads(Path(clean.sidecar_file).read_text()) == acquired | {"Companions": {}}


def test_inputs_in_the_current_folder_are_not_written_to(still_scan, still_files, tmp_path):
    for path in still_files:
        shutil.copy(path, tmp_path / f"dwi{path.suffix}")
    nib.Nifti1Image(still_scan.brain * 255.0, still_scan.affine).to_filename(tmp_path / "mask.nii")
    before = contents(tmp_path)
    clean = validate(tmp_path, in_file=tmp_path / "dwi.nii", in_mask=tmp_path / "mask.nii")
    assert before.items() <= contents(tmp_path).items()
    assert not {Path(path).name for path in clean.get_traitsfree().values()} & set(before)


def test_the_record_says_which_volumes_remain(still_scan, still_files, tmp_path):
    data = still_scan.data.copy()
    data[..., 5] = 0
    nib.Nifti1Image(data, still_scan.affine).to_filename(tmp_path / "gap.nii")
    tables = {"in_bval": still_files.bval, "in_bvec": still_files.bvec}
    with pytest.warns(DataWarning, match="Left out volume 5"):
        clean = validate(tmp_path / "first", in_file=tmp_path / "gap.nii", **tables)
    record = read_record(clean.record_file)
    assert record.facts["left_out_volumes"] == [5]
    assert_array_equal(nib.load(clean.dwi_file).get_fdata(), data[..., record.facts["source_volumes"]])
    assert len(record.warnings) == 1

    again = validate(tmp_path / "second", in_file=clean.dwi_file)
    for name in ("dwi_file", "bval_file", "bvec_file", "sidecar_file"):
        assert Path(getattr(again, name)).read_bytes() == Path(getattr(clean, name)).read_bytes()


def test_a_mask_over_nothing(still_scan, still_files, tmp_path):
    brain = still_scan.brain
    nib.Nifti1Image(still_scan.data * brain[..., None], still_scan.affine).to_filename(tmp_path / "bet.nii")
    nib.Nifti1Image(1.0 - brain, still_scan.affine).to_filename(tmp_path / "inverse.nii")
    tables = {"in_bval": still_files.bval, "in_bvec": still_files.bvec}
    with pytest.raises(InputError, match=r"inverse\.nii: the series is zero everywhere inside this mask"):
        validate(tmp_path, in_file=tmp_path / "bet.nii", in_mask=tmp_path / "inverse.nii", **tables)


def test_a_table_in_another_order_than_the_volumes(still_scan, still_files, tmp_path):
    np.savetxt(tmp_path / "b.bval", np.roll(still_scan.gradients.bvals, 3))
    np.savetxt(tmp_path / "b.bvec", np.roll(still_scan.gradients.bvecs, 3, axis=0))
    tables = {"in_bval": tmp_path / "b.bval", "in_bvec": tmp_path / "b.bvec"}
    with pytest.warns(DataWarning, match="the table gives b=0 for volumes 3, "):
        validate(tmp_path, in_file=still_files.dwi, check_bvecs=False, **tables)


def test_a_flipped_axis_is_reported_and_left_as_given(shared, tmp_path):
    dwi = shared / "data/uih-16dir/dwi.nii.gz"
    flipped = np.loadtxt(dwi.with_name("dwi.bvec")) * [[1], [-1], [1]]
    np.savetxt(tmp_path / "flipped.bvec", flipped)
    with pytest.warns(DataWarning, match=r"flipped\.bvec: .*flipped or swapped.*: negate y\."):
        clean = validate(tmp_path, in_file=dwi, in_bvec=tmp_path / "flipped.bvec")
    assert_allclose(np.loadtxt(clean.bvec_file), flipped, atol=1e-6)
    assert read_record(clean.record_file).facts["bvec_check"] == "suspect"
    unchecked = validate(tmp_path, in_file=dwi, in_bvec=tmp_path / "flipped.bvec", check_bvecs=False)
    assert read_record(unchecked.record_file).facts["bvec_check"] == "off"


def test_real_scans_pass_without_a_warning(shared, tmp_path):
    paths = sorted(shared.glob("data/*/dwi.nii.gz"))
    assert len(paths) >= 10
    for path in paths:
        clean = validate(tmp_path / "out", in_file=path)
        original, copy = nib.load(path), nib.load(clean.dwi_file)
        assert_allclose(copy.dataobj[..., 1], original.dataobj[..., 1], rtol=1e-6)
        assert_array_equal(copy.affine, original.affine)
        shutil.rmtree(tmp_path / "out")
