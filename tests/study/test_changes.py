"""A study that grows, is reviewed, is processed again and is given another space."""

import json
import re
import shlex
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from lxml import html
from scipy import ndimage

from restore_nipype import DataWarning, InputError
from restore_nipype.core.simulation.study import draw_baby, scan_baby
from restore_nipype.io.simulation import write_simulation
from restore_nipype.workflows import init_group_wf

DOCS = Path(__file__).parents[2] / "docs"
TEMPLATE = "tpl-study/tpl-study_model-tensor_param-diffusivity_dwimap.nii.gz"


def table(results, name):
    return pd.read_csv(results / f"group_{name}.tsv", sep="\t", index_col="scan")


def rewrite(path, change):
    image = nib.load(path)
    nib.Nifti1Image(*change(image.get_fdata(dtype="f4"), image.affine)).to_filename(path)


def test_new_scans_join_a_failure_is_marked_and_a_rerun_repeats_it_all(babies, bids, command, tiny):
    results = babies / "results"
    before, template = (results / "group_regions.tsv").read_text(), (results / TEMPLATE).read_bytes()
    # Two visits of one baby. The first is sub-01 again, with a header that is turned by a right angle.
    # The second has its outline, and nothing in place inside that.
    scan = scan_baby(draw_baby(0, tiny))
    turned, scrambled = (
        write_simulation(babies / f"bids/sub-05/ses-{each}/dwi/sub-05_ses-{each}_dwi.nii.gz", scan).dwi
        for each in "ab"
    )
    rewrite(turned, lambda data, affine: (data, np.eye(4)[[0, 2, 1, 3]] @ np.diag([1, 1, -1, 1]) @ affine))
    inner = ndimage.binary_erosion(scan.brain, iterations=2)

    def shuffled(data, affine):
        data[inner] = np.random.default_rng(0).permutation(data[inner])
        return data, affine

    rewrite(scrambled, shuffled)
    (babies / "bids/sub-05/sub-05_sessions.tsv").write_text("session_id\tweeks\nses-a\t=28\nses-b\t33\n")
    assert bids("participant").status == 0

    done = bids("group", "--nprocs", "2")
    assert (done.status, re.findall(r"\[\d/(\d)\]", done.out)) == (0, ["2", "2"])
    assert "sub-05_ses-b: It is not in the common space: its local correlation" in done.err
    assert (results / "group_regions.tsv").read_text().startswith(before)
    assert (results / TEMPLATE).read_bytes() == template
    regions = table(results, "regions")
    first, again, failed = (
        regions.loc[name].reset_index() for name in ("sub-01", "sub-05_ses-a", "sub-05_ses-b")
    )
    assert ((first["fa"] - again["fa"]).abs() <= 2 * first["fa_se"])[1:].all()
    assert (set(again["session_id"]), set(again["weeks"])) == ({"ses-a"}, {"'=28"})
    assert set(failed["verdict"]) == {"unregistered"}
    assert failed[["voxels", "fa", "md"]].isna().all(axis=None)
    assert not [path for path in results.glob("sub-05/ses-b/dwi/*") if re.search("study|dseg", path.name)]
    assert "1 scan was not registered" in (results / "group_methods.txt").read_text()
    assert (
        "unregistered"
        in html.parse(results / "group_report.html").find(".//div[@class='fit']").text_content()
    )

    # On one core where the original had two, and with the template's scans, not with all that there are now.
    done = command("rerun", results, "-o", "again", "--nprocs", "1")
    assert done.status == 0, done.err
    assert "identical  group_regions.tsv" in done.out
    assert Path("again", TEMPLATE).read_bytes() == template


def test_the_tutorial(eight_babies, command, recwarn):
    errors = ""
    for before, language, code in re.findall(
        r"([^\n]*)\n\n```(\w+)\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL
    ):
        if language == "text":
            Path(re.search(r"as `(\S+)`", before)[1]).write_text(code)
        for line in code.replace("\\\n", "").splitlines() if language == "bash" else ():
            quick = [] if " stats " in line else ["--template", "fit-only"]
            done = command(*shlex.split(line)[1:], *quick, "--nprocs", "1")
            assert done.status == 0, done.err
            errors += done.err
    # It is 15% in the simulation; each baby's own differs by 2%, and by as much with its size.
    results = eight_babies / "results"
    means = table(results, "regions").query("group == 'control'").groupby("name")["fa"].mean()
    found = pd.read_csv(results / "stats/fa_group/regions.tsv", sep="\t", index_col="name")
    tracts = found.filter(regex="tract|callosum", axis=0)
    assert (tracts["estimate"] / means).mean() == pytest.approx(-0.15, abs=0.05)
    assert tracts["n"].tolist() == [7] * 3
    assert (tracts["q"] < 0.05).all()
    clusters = pd.read_csv(results / "stats/fa_group/clusters.tsv", sep="\t")
    assert set(clusters["t"] < 0) == {True}

    assert "The template held sub-03" in errors
    assert errors.count("The test fa_group no longer holds, as the study has changed") == 1
    assert "DataWarning" not in {each.category.__name__ for each in recwarn}  # it would show our source
    assert "sub-03" not in table(results, "regions").index
    assert not [path for path in results.glob("sub-03/dwi/*") if re.search("study|dseg|regi", path.name)]
    assert table(results, "registration")["in_template"].tolist() == [1, 1, 0, 1, 1, 1, 1, 1]
    reasons = json.loads((results / "group_regions.json").read_text())["ScansNotMeasured"]
    assert reasons == {"sub-03": "excluded on review: woke up"}
    assert all(
        words in (results / "group_methods.txt").read_text() for words in ("woke up: 1", "from 7 scans")
    )


def nodes(babies, **options):
    return {
        re.sub(r"_\d.*", "", name) for name in init_group_wf(babies / "results", **options).list_node_names()
    }


def test_only_what_no_longer_holds_is_done_again(babies, bids):
    results, idle = babies / "results", {"begin", "store_averages", "tables"}
    assert nodes(babies) == idle
    assert nodes(babies, overwrite=True) >= {"template", "register_atlas", "register", "measure"}
    before = (results / "group_regions.tsv").read_text()
    summary = {
        name: (results / name).read_bytes()
        for name in ("group_qc.tsv", "group_report.html", "group_methods.txt")
    }
    labels = results / "sub-02/dwi/sub-02_dseg.nii.gz"
    original = labels.read_bytes()
    labels.write_bytes(b"cut short")
    workflow = init_group_wf(results, bids_dir=babies / "bids")
    assert [name for name in workflow.list_node_names() if re.match("register|measure", name)] == [
        "measure_1_sub-02"
    ]
    workflow.base_dir = "work"
    with pytest.warns(DataWarning, match="sub-02_dseg.nii.gz was changed"):
        (last,) = (node for node in workflow.run() if node.name == "tables")
    assert {name: (results / name).read_bytes() for name in summary} == summary
    assert (Path(last.result.outputs.regions_file).read_text(), labels.read_bytes()) == (before, original)

    # A scan whose files are at fault is marked, and stops nothing.
    labels.unlink()
    (labels.parent / "sub-02_desc-preproc_dwi.bval").write_text("0 0")
    done = bids("group")
    assert (done.status, "sub-02_desc-preproc_dwi.bval: it is missing, or has changed" in done.err) == (
        0,
        True,
    )
    assert table(results, "regions")["fa"].isna().groupby("scan").all().tolist() == [
        False,
        True,
        False,
        False,
    ]

    assert (
        bids("participant", "--participant-label", "02", "--overwrite", "--set", "fit.method=wls").status == 0
    )
    assert not [path for path in labels.parent.iterdir() if re.search("study|dseg|regi", path.name)]
    assert nodes(babies) >= {"template", "register_atlas", "register", "measure"}


def test_an_earlier_studys_template_gives_the_same_transform(study, babies, bids):
    results, field = babies / "results", "sub-01/dwi/sub-01_from-dwi_to-study_mode-image_xfm.nii.gz"
    done = bids("group", "--space", study / "results" / TEMPLATE)
    assert (done.status, "Add --overwrite" in done.err) == (2, True)
    for path in (*results.glob("group_*"), *results.glob("sub-01/dwi/*_regi*.json"), results / field):
        path.unlink()
    shutil.rmtree(results / "tpl-study")
    assert bids("group", "--space", study / "results/tpl-study", "--participant-label", "01").status == 0
    assert (results / field).read_bytes() == (study / "results" / field).read_bytes()
    assert "that of an earlier study" in (results / "group_methods.txt").read_text()
    assert not (results / "group_regions.tsv").exists()


@pytest.mark.parametrize(
    ("level", "arguments", "words"),
    [
        ("participant", "--space study", "belong to the group level"),
        ("group", "--atlas babies/atlas/dseg.nii.gz babies/atlas/T2w.nii.gz", "T2w.nii.gz: labels are whole"),
        ("group", "--atlas babies/atlas/T2w.nii.gz absent.nii", "absent.nii: no such file"),
        ("group", "--atlas babies/bids/sub-01/dwi/sub-01_dwi.nii.gz x.nii", "is one volume"),
        ("group", "--space babies/results/tpl-study", "the study's own template"),
        ("group", "--min-agreement nan", "from 0 to 1"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(babies, bids, level, arguments, words):
    done = bids(level, *arguments.split())
    assert (done.status, words in done.err) == (2, True), done.err
    assert (babies / "results/group_regions.tsv").exists()


def test_records_that_cannot_be_trusted(babies):
    choice, record = babies / "results/group_space.json", babies / "results/tpl-study/tpl-study_template.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match=r"template\.json: .* Upgrade"):
        nodes(babies)
    record.write_text("{")
    assert "template" in nodes(babies)
    choice.write_text(choice.read_text().replace("T2w.nii.gz", "gone.nii.gz"))
    with pytest.raises(InputError, match=r"gone\.nii\.gz: .* Give --atlas again"):
        nodes(babies)


def test_an_unusable_scan_stays_out_until_a_review_includes_it(babies, bids):
    results = babies / "results"
    qc = results / "sub-02/dwi/sub-02_qc.json"
    reason = {"figure": "lost_share", "level": "unusable", "text": "Half was lost."}
    qc.write_text(json.dumps(json.loads(qc.read_text()) | {"verdict": "unusable", "reasons": [reason]}))
    assert "left out of the analysis: sub-02" in bids("group").err
    assert "sub-02" not in table(results, "regions").index
    assert table(results, "qc").loc["sub-02", "status"] == "unusable"
    assert table(results, "registration").loc["sub-02", "reason"] == "judged unusable: Half was lost."
    assert json.loads(next(results.glob("tpl-study/*desc-mean_dwimap.json")).read_text())["Scans"] == 3
    assert "1 failed automatic quality control. That left 3" in (results / "group_methods.txt").read_text()

    Path("review.tsv").write_text("scan\tdecision\nsub-02\tinclude\n")
    assert bids("group", "--review", "review.tsv").status == 0
    rows = table(results, "regions").loc["sub-02"]
    assert (set(rows["verdict"]), set(rows["distortion_corrected"])) == ({"unusable"}, {0})
    assert rows["fa"].notna().all()
    assert table(results, "registration")["in_template"].tolist() == [1, 0, 1, 1]


def test_a_pilots_template_is_built_again(babies, bids):
    results = babies / "results"
    for name in ("group_qc.tsv", "group_space.json"):
        (results / name).unlink()
    assert bids("group", "--space", "study", "--overwrite", "--participant-label", "01").status == 0
    assert "built from 1 of what are now 2 scans" in bids("group", "--participant-label", "02").err
    assert "still holds" in bids("group", "--participant-label", "03").out
    assert table(results, "registration")["in_template"].tolist() == [1, 1, 0]


@pytest.mark.parametrize(("scale", "words"), [(1, "lie on the other side"), (1.6, "of another age")])
def test_an_atlas_that_fails_in_the_template_leaves_the_labels_as_they_were(bids, babies, scale, words):
    image, labels = (nib.load(babies / f"atlas/{name}.nii.gz") for name in ("T2w", "dseg"))
    values = np.asarray(labels.dataobj)
    sided = np.where(values > 0, values + 6 * (np.indices(values.shape)[0] < len(values) // 2), 0)
    for name, data in (("big.nii", image.get_fdata()), ("sided.nii", sided.astype("u1"))):
        nib.Nifti1Image(data, np.diag([scale] * 3 + [1]) @ image.affine).to_filename(name)
    # The first voxels are on the right.
    names = (f"{n + 1} {'right' if n < 6 else 'left'} part{n % 6}\n" for n in range(12))
    (babies.parent / "sided.txt").write_text("".join(names))
    before = (babies / "results/group_regions.tsv").read_bytes()
    done = bids("group", "--atlas", "big.nii", "sided.nii")
    assert done.status == 2
    assert words in done.err
    assert (babies / "results/group_regions.tsv").read_bytes() == before
