"""A lab's stage inside the workflow, and what is noticed when one is spliced in by hand instead."""

import nibabel as nib
import numpy as np
import pytest
from nipype import Function, IdentityInterface, Node
from nipype.interfaces.base import CommandLine, CommandLineInputSpec, File, TraitedSpec

from restore_nipype import InputError
from restore_nipype.interfaces import RestoreFit
from restore_nipype.workflows import OwnStage, init_dti_wf

pytestmark = pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")


def _change(in_file, how):
    """Write a new image, with nothing of the old header but its affine."""
    from pathlib import Path

    import nibabel as nib
    import numpy as np
    from scipy import ndimage

    image = nib.load(in_file)
    data, affine = image.get_fdata(dtype="f4"), image.affine.copy()
    if how == "smooth":
        data = ndimage.gaussian_filter(data, (1, 1, 1, 0))
    if how == "low rank":  # a denoiser that hides the noise from the residuals, and leaves it in the tensors
        rows = data.reshape(-1, data.shape[3])
        basis = np.linalg.svd(rows, full_matrices=False)[2][:10]
        data = (rows @ basis.T @ basis).reshape(data.shape)
    affine[0, 3] += 3 * (how == "shift")
    data = {"crop": data[1:], "drop": data[..., 1:], "double": 2 * data}.get(how, data)
    data[3, 3, 3, 3] *= np.nan if how == "nan" else 1
    result = nib.Nifti1Image(data, affine)
    (nib.as_closest_canonical(result) if how == "reorient" else result).to_filename("new.nii.gz")
    return None if how == "forget" else str(Path("new.nii.gz").absolute())


def changing(how):
    interface = Function(function=_change, output_names=["out_file"])
    interface.inputs.how = how
    return interface


def own(how, at="corrected", **options):
    return OwnStage(f"lab-{at}", changing(how), at, **options)


def record_of(results, name="OwnStage-lab-corrected"):
    return next(stage for stage in results.json("provenance")["stages"] if stage["stage"] == name)


def ratio(results, reference, name):
    return np.median(results.map(name)[reference.brain] / reference.map(name)[reference.brain].clip(1e-12))


def test_stages_that_change_nothing_leave_every_image_and_the_verdict_identical(pipeline, plain):
    stages = [
        own("reorient", "acquired", methods="It was <b>turned</b>."),
        OwnStage(
            "lab-corrected",
            IdentityInterface(["in_file", "how"], how="nothing"),
            "corrected",
            output="in_file",
        ),
    ]
    results = pipeline(own_stages=stages)
    assert results.images() == plain.images()
    assert (results.json("qc"), results.warnings) == (plain.json("qc"), plain.warnings)
    methods = results.json("provenance")["methods"]
    assert (
        methods.index("It was <b>turned</b>.") < methods.index("resampled") < methods.index("lab-corrected")
    )
    assert "It was &lt;b&gt;turned" in results.page
    assert record_of(results)["settings"]["inputs"] == {"how": "nothing"}
    assert "import nibabel" not in (results.folder / "s_provenance.json").read_text()


@pytest.mark.parametrize("at", ["acquired", "corrected"])
def test_smoothing_is_measured_and_said_and_does_not_shrink_the_error_bars(pipeline, plain, at):
    results = pipeline(own_stages=[own("smooth", at)])
    facts = record_of(results, f"OwnStage-lab-{at}")["facts"]
    top = [np.percentile(each.map("fa")[plain.brain], 95) for each in (results, plain)]
    assert facts["fa_ratio"] == pytest.approx(top[0] / top[1], abs=0.1)
    assert facts["noise_ratio"] < 0.5
    assert ratio(results, plain, "md_desc-sd") > 0.9
    assert all(words in results.warnings for words in ("outlier tests cannot allow", "the highest FA by -"))
    assert (plain.json("qc")["verdict"], results.json("qc")["verdict"]) == ("good", "check")
    assert f"{facts['noise_ratio']:.1%}" in results.page


def test_after_a_denoiser_that_only_hides_the_noise_the_error_bars_stay(pipeline, plain):
    results = pipeline(own_stages=[own("low rank")])
    assert ratio(results, plain, "sigma") < 0.8
    assert ratio(results, plain, "md_desc-sd") == pytest.approx(1, abs=0.1)


def test_a_change_of_units_after_sigma_was_fixed_is_said(pipeline):
    results = pipeline("fit-only", {"noise.sigma": 30}, own_stages=[own("double")])
    assert "scaled the signal by 2, but sigma was fixed" in results.warnings


def test_a_change_of_units_alone_changes_no_figure_of_the_report(pipeline, plain):
    quality = pipeline(own_stages=[own("double", "acquired")]).json("qc")
    for name, value in plain.json("qc")["figures"].items():
        assert (quality["figures"][name] or 0) == pytest.approx(value or 0, rel=0.01), name


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("crop", "its grid"),
        ("shift", "its grid"),
        ("drop", "given 22 volumes and returned 21"),
        ("nan", "volume 3 came back with NaN"),
        ("forget", "is None, which is no file"),
    ],
)
def test_what_comes_back_is_checked(pipeline, how, words):
    with pytest.raises(InputError, match=f"^Own stage lab-acquired: .*{words}"):
        pipeline("fit-only", {}, own_stages=[own(how, "acquired")])


class _CopyInputs(CommandLineInputSpec):
    source = File(argstr="%s", position=0)
    target = File("copy.nii", argstr="%s", position=1, usedefault=True)


class _CopyOutputs(TraitedSpec):
    target = File()


class Copy(CommandLine):
    input_spec, output_spec, _cmd = _CopyInputs, _CopyOutputs, "cp"

    def _list_outputs(self):
        return {"target": self.inputs.target}


def test_a_command_that_fails_is_missing_or_writes_elsewhere_stops_the_run(pipeline, tmp_path):
    def run(**inputs):
        stage = OwnStage("copy", Copy(**inputs), "acquired", input="source", output="target")
        pipeline("fit-only", {}, own_stages=[stage])

    (tmp_path / "fails.sh").write_text('cp "$1" "$2"; echo no licence >&2; exit 3')
    with pytest.raises(RuntimeError, match=r"(?s)Own stage copy failed.*no licence"):
        run(command=f"sh {tmp_path / 'fails.sh'}")
    with pytest.raises(InputError, match="its command absent-tool is not on the PATH"):
        run(command="absent-tool")
    with pytest.raises(InputError, match="outside its working folder"):
        run(target=tmp_path / "shared.nii")


def _left_half(in_file, mask, bvals):
    import nibabel as nib
    import numpy as np

    image = nib.load(mask)
    assert len(np.loadtxt(bvals)) == nib.load(in_file).shape[3]
    nib.Nifti1Image(image.get_fdata() * (np.arange(24) < 12)[:, None, None], image.affine).to_filename(
        "m.nii"
    )
    return "m.nii"


def _given_a_tuple(in_file, mask, grad_fsl):
    import numpy as np

    assert isinstance(grad_fsl, tuple)
    assert np.loadtxt(grad_fsl[0]).shape == (3, len(np.loadtxt(grad_fsl[1])))
    return mask


def test_tables_that_name_one_input_come_as_mrtrix_takes_them(plain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = {"bval": "grad_fsl", "bvec": "grad_fsl"}
    stage = OwnStage("both", Function(function=_given_a_tuple), "mask", output="out", mask="mask", **tables)
    (node := stage.node()).inputs.in_file = next(plain.folder.glob("*_dwi.nii.gz"))
    assert nib.load(node.interface.run().outputs.mask_file).get_fdata().any()


def test_a_mask_stage_may_start_from_our_mask_and_does_not_silently_displace_the_users(pipeline, plain):
    half = OwnStage("half", Function(function=_left_half), "mask", output="out", mask="mask", bval="bvals")
    results = pipeline(own_stages=[half])
    assert (results.brain[:12] == plain.brain[:12]).all()
    assert not results.map("fa")[12:].any()

    def give_mask(workflow):
        workflow.inputs.inputnode.mask_file = plain.folder / "s_desc-brain_mask.nii.gz"

    with pytest.raises(InputError, match="is given as one too"):
        pipeline("fit-only", {}, edit=give_mask, own_stages=[own("nothing", "mask")])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: OwnStage("../x", Copy(), "acquired"), "cannot be called"),
        (lambda: OwnStage("x", Copy, "acquired"), "no Nipype interface"),
        (lambda: OwnStage("x", Copy(), "later"), "acquired, corrected, mask"),
        (lambda: OwnStage("x", Copy(), "mask"), "no input in_file. Set input= to one of: .*source"),
        (lambda: init_dti_wf(own_stages=[own("crop"), own("drop")]), "two own stages are called"),
        (lambda: init_dti_wf(own_stages=[Copy()]), "a list of OwnStage"),
    ],
)
def test_a_stage_that_cannot_work_is_refused_at_once(make, words):
    with pytest.raises(InputError, match=words):
        make()


def splice(source, field, trait, how):
    def edit(workflow):
        first, node = workflow.get_node(source), Node(changing(how), "spliced")
        for _, target, edge in list(workflow._graph.out_edges(first, data=True)):
            if (field, trait) in edge["connect"]:
                workflow.disconnect(first, field, target, trait)
                workflow.connect(node, "out_file", target, trait)
        workflow.connect(first, field, node, "in_file")

    return edit


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (splice("resample", "dwi_file", "in_file", "nothing"), "The series came through a step"),
        (splice("fit", "tensor_file", "in_tensor", "smooth"), "The tensor file came through a step"),
    ],
    ids=["series", "tensor"],
)
def test_a_graph_changed_by_hand_is_noticed(pipeline, edit, words):
    results = pipeline(edit=edit)
    assert words in results.warnings
    assert words in results.page
    assert results.json("qc")["verdict"] == "check"
    assert "left no record" in results.json("provenance")["methods"]


def test_weights_that_are_disconnected_come_by_the_manifest(pipeline, plain):
    def cut(dti):
        dti.disconnect(dti.get_node("resample"), "weights_file", dti.get_node("fit"), "in_weights")

    results = pipeline(edit=cut)
    assert (results.images(), results.warnings) == (plain.images(), plain.warnings)


def test_a_bare_node_among_plain_ones_is_noticed_by_the_tables_that_go_around_it(plain, tmp_path):
    stored = plain.folder / "s_desc-preproc_dwi"
    image = nib.load(f"{stored}.nii.gz")
    nib.Nifti1Image(image.get_fdata(dtype="f4"), image.affine).to_filename(tmp_path / "theirs.nii")
    fit = RestoreFit(in_file=tmp_path / "theirs.nii", in_bval=f"{stored}.bval", in_bvec=f"{stored}.bvec")
    with (
        pytest.warns(UserWarning, match="not recorded"),
        pytest.warns(UserWarning, match="without its weights"),
    ):
        fit.run(cwd=tmp_path)
