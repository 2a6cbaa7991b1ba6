import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import pytest
from nipype import Function, IdentityInterface, Node
from nipype.interfaces.io import BIDSDataGrabber

from restore_nipype import DataWarning, InputError
from restore_nipype.interfaces.framework import inputs
from restore_nipype.interfaces.framework.base import Stage
from restore_nipype.io import files
from restore_nipype.workflows import Workflow, init_dti_wf
from restore_nipype.workflows.nodes import ContentNode


def _mean(in_file):
    import nibabel as nib

    return float(nib.load(in_file).get_fdata().mean())


def nested(tmp_path, **options):
    """A user's workflow with Nipype's default configuration, around ours."""
    dti = init_dti_wf("fit-only", **options)
    outer = Workflow("outer", base_dir=tmp_path / "work")
    outer.config["execution"] |= {"poll_sleep_duration": "0.02", "crashdump_dir": str(tmp_path)}
    outer.connect(dti, "outputnode.fa_file", Node(Function(function=_mean), "mean"), "in_file")
    return outer, dti


def outputs_of(graph, name):
    return next(node for node in graph if node.name == name).result.outputs


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_nested_it_runs_and_then_recomputes_nothing_though_inputs_are_touched(
    still_files, tmp_path, monkeypatch, plugin
):
    copies = [shutil.copy(path, tmp_path) for path in still_files]
    monkeypatch.chdir(tmp_path)

    def run(num_threads):
        outer, dti = nested(tmp_path, num_threads=num_threads)
        dti.inputs.inputnode.dwi_file = still_files.dwi.name
        graph = outer.run(plugin, {"n_procs": 2})
        results = set(tmp_path.rglob("result_*.pklz")) - set(tmp_path.rglob("result_find_inputs.pklz"))
        return graph, {path: path.stat().st_mtime_ns for path in results}

    graph, times = run(1)
    published = outputs_of(graph, "publish")
    assert outputs_of(graph, "mean").out == nib.load(published.fa_file).get_fdata().mean() > 0
    assert Path(published.provenance_file).name == "still_provenance.json"
    for path in copies:
        os.utime(path)
    assert run(2)[1] == times


def test_a_sidecar_that_appears_beside_the_series_is_noticed(still_files, tmp_path):
    dwi, *_ = [shutil.copy(path, tmp_path) for path in still_files[:3]]
    outer, dti = nested(tmp_path)
    dti.inputs.inputnode.dwi_file = dwi
    outer.run()
    (tmp_path / "still_dwi.json").write_text('{"SliceTiming": [0, 1]}')
    with pytest.warns(UserWarning, match="SliceTiming"):
        record = json.loads(Path(outputs_of(outer.run(), "publish").provenance_file).read_text())
    assert record["inputs"][-1]["role"] == "sidecar"


def test_the_record_follows_inputs_set_on_a_node_and_guards_the_folder(still_files, tmp_path):
    outer, dti = nested(tmp_path, settings={"fit.threshold": 2.5})
    dti.inputs.inputnode.trait_set(dwi_file=still_files.dwi, output_dir=tmp_path / "out", prefix="mine")
    dti.get_node("fit").inputs.method = "wls"
    outer.run()
    fit = json.loads((tmp_path / "out/mine_provenance.json").read_text())["settings"]["fit"]
    assert (fit["method"], fit["threshold"]) == ("wls", 2.5)
    dti.get_node("fit").inputs.method = "ols"
    with pytest.raises(InputError, match="'wls', not 'ols'"):
        outer.run()


def test_bad_input_raises_the_same_error_as_everywhere_else(tmp_path):
    outer, dti = nested(tmp_path)
    dti.inputs.inputnode.dwi_file = tmp_path / "absent.nii"
    with pytest.raises(InputError, match=r"absent\.nii: no such file"):
        outer.run()


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
@pytest.mark.parametrize("names", ["a", "ab"])
def test_so_do_several_bad_scans_and_other_plugins(tmp_path, plugin, names):
    outer, dti = nested(tmp_path)
    each = Node(IdentityInterface(["dwi"]), "each", iterables=("dwi", [f"/{name}.nii" for name in names]))
    outer.connect(each, "dwi", dti, "inputnode.dwi_file")
    with pytest.raises(InputError, match=r"^/[ab]\.nii: no such file") as raised:
        outer.run(plugin, {"n_procs": 1})
    assert ("Other nodes failed too" in str(raised.value)) == (len(names) > 1)


def test_other_failures_stay_as_nipype_raises_them(tmp_path):
    nested(tmp_path)
    theirs = Workflow("theirs", base_dir=tmp_path)
    theirs.config["execution"]["crashdump_dir"] = str(tmp_path)
    theirs.add_nodes([Node(Function(function=_mean), "mean", iterables=("in_file", ["a", "b"]))])
    with pytest.raises(RuntimeError, match="2 raised") as raised:
        theirs.run()
    assert type(raised.value) is RuntimeError


def test_a_data_grabbers_list_of_one_file_is_that_file(still_files, tmp_path):
    folder = tmp_path / "raw/sub-1/dwi"
    folder.mkdir(parents=True)
    (tmp_path / "raw/dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    for path in still_files:
        shutil.copy(path, folder / f"sub-1_dwi{path.suffix}")
    query = {f"{role}_file": {"extension": f".{end}"} for role, end in [("dwi", "nii"), ("bval", "bval")]}
    grab = Node(BIDSDataGrabber(base_dir=tmp_path / "raw", output_query=query), "grab")
    outer, dti = nested(tmp_path)
    outer.connect([(grab, dti, [(field, f"inputnode.{field}") for field in query])])
    assert Path(outputs_of(outer.run(), "publish").qc_file).name == "sub-1_qc.json"


def test_a_list_of_several_masks_is_refused(still_files, tmp_path):
    outer, dti = nested(tmp_path)
    dti.inputs.inputnode.trait_set(dwi_file=still_files.dwi, mask_file=["a.nii", "b.nii"])
    with pytest.raises(InputError, match=r"inputnode\.mask_file takes one file, but was given 2"):
        outer.run()


def test_nodes_declare_their_threads_and_memory_that_follows_the_series(still_files):
    fit = init_dti_wf(num_threads=3).get_node("fit")
    assert isinstance(fit, ContentNode)
    assert fit.n_procs == fit.inputs.num_threads == 3
    typical = fit.mem_gb
    fit.inputs.in_file = still_files.dwi
    assert fit.mem_gb_runtime < typical
    fit.expect_series((140, 140, 90, 200))
    assert typical < fit.mem_gb < 8


def test_what_the_fit_would_refuse_is_refused_before_any_stage_runs(still_files, tmp_path):
    outer, dti = nested(tmp_path, settings={"fit.max_b": 200})
    dti.inputs.inputnode.dwi_file = still_files.dwi
    with pytest.raises(InputError, match="fewer than six"):
        outer.run()
    assert not list(tmp_path.rglob("ValidateDWI.json"))


def test_a_workflow_says_when_the_slice_timing_was_left_behind(still_files, tmp_path):
    finder = init_dti_wf().get_node("find_inputs").interface
    finder.inputs.trait_set(dwi_file=still_files.dwi, sidecar_file=[])
    with pytest.warns(DataWarning, match="no sidecar, and so no slice timing"):
        finder.run(cwd=tmp_path)


def test_each_stage_reads_only_what_is_in_its_hash(pipeline, monkeypatch):
    opened, unhashed = [], {}
    monkeypatch.setattr(files, "check_is_file", opened.append)  # every reader begins with it
    run = Stage._run_interface

    def watched(stage, runtime):
        hashed = set(stage.inputs.files())
        opened.clear()
        run(stage, runtime)
        read = {path for path in opened if path.exists() and path.parent != Path(runtime.cwd)}
        # Of a manifest, it is the files named that are hashed.
        unhashed[type(stage)] = {path for path in read - hashed if not path.match("*.parts.json")}
        return runtime

    monkeypatch.setattr(Stage, "_run_interface", watched)
    settings = {f"{section}.enabled": True for section in ("gibbs", "homor", "denoise")}
    stages = pipeline(settings=settings | {"slices.iterations": 1}).json("provenance")["stages"]
    assert len(stages) == 14 <= len(unhashed)
    assert opened
    assert not any(unhashed.values())


def test_a_work_folder_of_another_release_is_not_unpickled(still_files, tmp_path, monkeypatch):
    """Its pickles name modules that may have moved."""

    def run():
        outer, dti = nested(tmp_path)
        dti.inputs.inputnode.dwi_file = still_files.dwi
        outer.run()
        results = tmp_path.rglob("dti_wf/*/result_*.pklz")
        return {path.stat().st_mtime_ns for path in results if "records_for" not in path.name}

    first = run()
    monkeypatch.setattr(inputs, "CACHE_VERSION", 0)
    assert first.isdisjoint(run())
