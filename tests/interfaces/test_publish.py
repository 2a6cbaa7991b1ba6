"""Publish in a script. The manual's workflow of nodes is run with the manual."""

import nibabel as nib
import pytest

from restore_nipype import DataWarning, InputError
from restore_nipype.interfaces import Publish, RestoreFit
from restore_nipype.io.text import read_json


@pytest.fixture
def inputs(still_scan, still_files, tmp_path):
    def fit(method):
        mask = tmp_path / "brain.nii"
        nib.Nifti1Image(still_scan.brain.astype("u1"), still_scan.affine).to_filename(mask)
        given = {"in_file": still_files.dwi, "in_mask": mask}
        done = RestoreFit(**given, method=method).run(cwd=tmp_path).outputs
        made = {"in_tensor": done.tensor_file, "in_records": [done.record_file]}
        return given | made | {"in_sources": still_files.dwi, "output_dir": tmp_path / "out"}

    return fit


def test_the_users_mask_is_an_input_and_other_settings_need_overwrite(inputs):
    record = read_json(Publish(**inputs("ols")).run().outputs.provenance_file)
    assert "mask" in [file["role"] for file in record["inputs"]]
    assert (record["warnings"], record["settings"]["RestoreFit"]["method"]) == ([], "ols")
    with pytest.raises(InputError, match="'ols', not 'wls'"):
        Publish(**inputs("wls")).run()


def test_a_map_that_the_records_do_not_account_for_is_said(inputs):
    mixed = inputs("ols") | {"in_tensor": inputs("wls")["in_tensor"]}
    with pytest.warns(DataWarning, match="tensor file came through a step that is not recorded"):
        record = read_json(Publish(**mixed).run().outputs.provenance_file)
    assert "left no record" in record["methods"]
