"""Labels, and their names as people save them."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from restore_nipype import InputError
from restore_nipype.core.population.label_checks import on_wrong_side
from restore_nipype.core.spatial.grid import Image
from restore_nipype.io.reading.atlas import check_atlas, read_labels, region_names
from restore_nipype.io.reading.label_names import find_names, read_names

MRICRON = Path("/usr/share/mricron/templates")
FORMS = {
    "bids": "index\tname\tcolor\n2\tLeft CST\t#ff0000\n41\tArea 4\t#00ff00\n",
    "name first": "name\tabbreviation\tindex\nLeft CST\tCST\t2\nArea 4\tA4\t41\n",
    "spreadsheet": '\ufeffMy atlas;;\r\n\r\nLabel;Region Name;\r\n2,0;"Left CST";\r\n;;\r\n41;Area 4;\r\n',
    "id and label": "ID,Label\n2,Left CST\n41,Area\u00a04\n",
    "freesurfer": "#No. Label Name:  R G B A\n\n2  Left CST  245 245 245 0\n41  Area 4 0 225 0 0 # motor\n",
    "itk-snap": '# IDX R G B A VIS MSH LABEL\n  2 255 0 0  1 1 1  "Left CST"\n 41 0 9 0 0.5 1 0 "Area 4"\n',
    "bare csv": '2,Left CST\n"41","Area 4"\n',
    "bare text": "2 Left CST\n41\tArea 4\n",
    "fsleyes": "2 0.00000 0.93333 1 Left CST\n41 0.5 0.5 0.5 Area 4\n",
    "tabs and colours": "2\tLeft CST\t1\t2\t3\t0\n41\tArea 4\t9 9 9 0\n",
    "number last": "Left CST,2\nArea 4,41\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_names_open_in_every_form(tmp_path, form, encoding):
    (tmp_path / "names.txt").write_bytes(FORMS[form].encode(encoding))
    assert read_names(tmp_path / "names.txt") == {2: "Left CST", 41: "Area 4"}


XML = '<?xml version="1.0" encoding="ISO-8859-1"?>'
XML += "<atlas><header><type>{}</type>{}</header><data>{}</data></atlas>"
SUMMARY = "<images><summaryimagefile>/Lab/lab-maxprob-1mm</summaryimagefile></images>"


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1 Cuneus_L 5011\r\n2 Cuneus_R 5012\r\n3 Vermis_3 \r\n\r\n", ["Cuneus_L", "Cuneus_R", "Vermis_3"]),
        ("CG\tCuneus_L\t1\nV3\tVermis_3\t2\n", ["Cuneus_L", "Vermis_3"]),
        ("1 Area 4\n2 Area 6\n", ["Area 4", "Area 6"]),
        ("1 Area 4 9 9 9 0\n2 Area 6 8 8 8 0\n", ["Area 4", "Area 6"]),
        ("# Color table file\n1 white_matter 1 2 3 255\n2 pons 4 5 6 255\n", ["white_matter", "pons"]),
        ("1 L.P Left-Pons-Whole 1 2 3 255\n1 L.P Left-Pons 1 2 3 255\n", ["Left-Pons"]),
        ("1  Lobe  cuneus 1 2 3 255\n1  Lobe  lingual 1 2 3 255\n2  P  pons 1 2 3 255\n", ["Lobe", "pons"]),
        ("1,Amygdala, left\n2,Pons\n", ["Amygdala, left", "Pons"]),
        ("1, Amygdala, left\n2, Amygdala, right\n", ["Amygdala, left", "Amygdala, right"]),
        ("1 Amygdala, left\n2\tAmygdala, right\n", ["Amygdala, left", "Amygdala, right"]),
        ("1,Amygdala,AMY\n2,Pons,P\n", ["Amygdala", "Pons"]),
        ("id,label,hemisphere\n1,cuneus,L\n2,cuneus,R\n3,pons,B\n", ["cuneus, L", "cuneus, R", "pons"]),
        (XML.format("Label", "", '<label index="1" x="3">Pons</label>'), ["Pons"]),
        (XML.format("Probabilistic", "", '<label index="0">Fl\xe8che, left</label>'), ["Fl\xe8che, left"]),
        (XML.format("Label", "", "<label><index>1</index><name>Cuneus_L</name></label>"), ["Cuneus_L"]),
    ],
)
def test_names_are_told_from_codes_colours_and_abbreviations(tmp_path, text, names):
    (path := tmp_path / ("names.xml" if text[0] == "<" else "names.txt")).write_bytes(text.encode("latin-1"))
    assert read_names(path) == dict(enumerate(names, 1))


@pytest.mark.parametrize(
    ("labels", "table", "is_found"),
    [
        ("aal.nii.gz", "aal.nii.txt", True),
        ("a-label.nii.gz", "a-label_ColorTable.ctbl", True),
        ("a.nii", "a.ctbl", True),
        ("tpl-X/cohort-30/tpl-X_cohort-30_dseg.nii.gz", "tpl-X/tpl-X_dseg.tsv", True),
        ("set/tpl-X/anat/tpl-X_dseg.nii.gz", "set/dseg.tsv", True),
        ("results/other/dseg.nii.gz", "results/dseg.tsv", False),
        ("Lab/lab-maxprob-1mm.nii.gz", "Lab-Cortex.xml", True),
        ("Lab/other.nii.gz", "Lab-Cortex.xml", False),
    ],
)
def test_names_are_found_where_their_makers_put_them(tmp_path, labels, table, is_found):
    (labels := tmp_path / labels).parent.mkdir(parents=True, exist_ok=True)
    labels.with_suffix(".lut").write_bytes(bytes(range(256)) * 3)
    (tmp_path / table).write_text(XML.format("Probabilistic", SUMMARY, ""))
    assert find_names(labels) == (tmp_path / table if is_found else None)


def test_a_table_that_counts_from_zero_is_refused(tmp_path):
    (table := tmp_path / "names.txt").write_text("0 pons\n1 vermis\n")
    with pytest.raises(InputError, match="counts the regions from 0"):
        region_names(Image(np.arange(3), None), "dseg.nii", table)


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


@pytest.mark.filterwarnings("ignore:.*qform and sform disagree")
@pytest.mark.parametrize(
    ("right", "other", "names", "words"),
    [
        ("sform", np.diag([1, 1, -1, 1]), "LR", "mirror images. By its sform, .* rightly .*-copysform2qform"),
        ("qform", np.diag([1, 1, -1, 1]), "LR", "mirror images. By its qform, .* rightly .*-copyqform2sform"),
        ("sform", np.diag([1, 1, -1, 1]), "RL", "named left are on the right.* reverse the voxels"),
        ("qform", np.eye(4) + 30 * np.eye(4, k=3), "LR", "disagree. By its qform"),
    ],
)
def test_of_two_forms_the_right_one_is_named(tmp_path, right, other, names, words):
    labels = np.pad(np.repeat([1, 2], 4)[:, None, None] * np.ones((8, 8, 8), "u1"), 4).astype("u1")
    nib.Nifti1Image(labels * np.float32(100), np.eye(4)).to_filename(tmp_path / "T2w.nii")
    stored = nib.Nifti1Image(labels, None)
    stored.header.set_sform(np.eye(4) if right == "sform" else other, 2)
    stored.header.set_qform(np.eye(4) if right == "qform" else other, 2)
    stored.to_filename(tmp_path / "dseg.nii")
    (tmp_path / "names.txt").write_text(f"1 Half_{names[0]}\n2 Half_{names[1]}\n")
    with pytest.raises(InputError, match=rf"dseg\.nii: the header's qform and sform .*{words}"):
        check_atlas(tmp_path / "T2w.nii", tmp_path / "dseg.nii", tmp_path / "names.txt")


@pytest.mark.skipif(not MRICRON.exists(), reason="Debian's mricron-data is not installed")
def test_the_manuals_recipe_mends_a_real_atlas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, shipped = MRICRON / "ch2bet.nii.gz", MRICRON / "JHU-WhiteMatter-labels-2mm.nii.gz"
    with pytest.raises(InputError, match=r"mirror images\. By its sform.* named left are on the right"):
        check_atlas(image, shipped, table := find_names(shipped))
    manual = (Path(__file__).parents[3] / "docs/common-space.md").read_text()
    exec(manual.partition("### From a real atlas")[2].partition("```python\n")[2].partition("```")[0], {})
    check_atlas(image, Path("JHU.nii.gz"), table)
    labels = read_labels("JHU.nii.gz", "atlas")
    assert read_names(table)[8] == "Corticospinal_tract_L"
    assert labels.grid.points(labels.data == 8)[:, 0].mean() < -5
    assert not on_wrong_side(labels, read_names(table))
    assert read_names(find_names(MRICRON / "aal.nii.gz"))[2] == "Precentral_R"
    assert find_names(MRICRON / "brodmann.nii.gz") is None
