"""Labels, and their names as people save them."""

import nibabel as nib
import numpy as np
import pytest

from restore_nipype import InputError
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.io.reading.atlas import check_labels_on, find_names, read_labels, read_names, region_names

FORMS = {
    "bids": "index\tname\tcolor\n2\tLeft CST\t#ff0000\n41\tArea 4\t#00ff00\n",
    "name first": "name\tabbreviation\tindex\nLeft CST\tCST\t2\nArea 4\tA4\t41\n",
    "spreadsheet": '\ufeffMy atlas;;\r\n\r\nLabel;Region Name;\r\n2,0;"Left CST";\r\n;;\r\n41;Area 4;\r\n',
    "id and label": "ID,Label\n2,Left CST\n41,Area\u00a04\n",
    "freesurfer": "#No. Label Name:  R G B A\n\n2  Left CST  245 245 245 0\n41  Area 4 0 225 0 0 # motor\n",
    "itk-snap": '# IDX R G B A VIS MSH LABEL\n  2 255 0 0  1 1 1  "Left CST"\n 41 0 9 0 0.5 1 0 "Area 4"\n',
    "bare csv": '2,Left CST\n"41","Area 4"\n',
    "bare text": "2 Left CST\n41\tArea 4\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_names_open_in_every_form(tmp_path, form, encoding):
    (tmp_path / "names.txt").write_bytes(FORMS[form].encode(encoding))
    assert read_names(tmp_path / "names.txt") == {2: "Left CST", 41: "Area 4"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("index,name\n1,a\n1,b\n", "line 3: the label 1 has another name"),
        ("index,name\n1.5,a\n", "line 2: '1.5' is not a label's number"),
        ("thalamus\nputamen\n", "it names no label"),
        ("1 a\n2\n", "line 2: no name follows"),
        ("PK\x03\x04\x14\0\6", ".*workbook"),
    ],
)
def test_a_table_that_is_unclear_is_refused(tmp_path, text, words):
    (tmp_path / "names.csv").write_text(text)
    with pytest.raises(InputError, match=rf"names\.csv: {words}"):
        read_names(tmp_path / "names.csv")


def test_labels_keep_large_numbers_and_find_an_inherited_table(tmp_path):
    path = tmp_path / "tpl-X_res-1_atlas-A_dseg.nii"
    nib.Nifti1Image(np.int32([0, 2, 2**24 + 1, 2] * 2).reshape(2, 2, 2), np.eye(4)).to_filename(path)
    (tmp_path / "tpl-X_atlas-B_dseg.tsv").write_text("index\tname\n7\tother\n")
    assert find_names(path) is None
    (tmp_path / "tpl-X_atlas-A_dseg.tsv").write_text(FORMS["bids"])
    labels = read_labels(path, "atlas")
    assert region_names(labels, path, find_names(path)) == {2: "Left CST", 2**24 + 1: ""}
    with pytest.raises(InputError, match="names none of the labels"):
        region_names(labels, path, tmp_path / "tpl-X_atlas-B_dseg.tsv")


def test_labels_must_overlay_their_image():
    image = Image(np.pad(np.ones((4, 4, 4)), 2), Grid.centred((8, 8, 8), np.full(3, 2.0)))
    labels = Image(np.pad(np.ones((8, 8, 8), int), 1), Grid.centred((10, 10, 10), np.ones(3)))
    check_labels_on(image, labels, ("T2w.nii", "dseg.nii"))
    with pytest.raises(InputError, match=r"dseg\.nii: most of its labels lie outside the brain of T2w\.nii"):
        check_labels_on(image, labels._replace(grid=Grid((10, 10, 10), np.eye(4))), ("T2w.nii", "dseg.nii"))
