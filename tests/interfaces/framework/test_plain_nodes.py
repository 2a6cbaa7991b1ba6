"""Single stages in Nipype's own Node and MapNode, under its default configuration."""

import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import DataSink, MapNode, Node, Workflow

from restore_nipype import DataWarning, InputError
from restore_nipype.core.simulation import protocol
from restore_nipype.interfaces import ExportMetrics, Homor, ResampleDWI, RestoreFit, ValidateDWI
from restore_nipype.io.results.records import read_record
from restore_nipype.io.tables import read_table
from restore_nipype.io.text import read_json

TABLE = protocol(24, n_b0=1)
FIBRE = np.array([1, 1, 0]) / np.sqrt(2)
TIMES = [0, 3, 1, 4, 2, 5]


def write_scan(stem, md=1e-3, tables=("{}.bval", "{}.bvec")):
    """Write 6 x 6 x 6 voxels of one fibre, so that a fit's right answer is known."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    signal = 1000 * np.exp(-TABLE.bvals * md * (0.5 + 1.5 * (TABLE.bvecs @ FIBRE) ** 2))
    data = signal + np.random.default_rng(0).normal(0, 1, (6, 6, 6, len(signal)))
    nib.Nifti1Image(data.astype("f4"), np.diag([-2, 2, 2, 1])).to_filename(f"{stem}.nii")
    paths = [stem.with_name(name.format(stem.name)) for name in tables]
    rows = [[TABLE.bvals], TABLE.bvecs.T] if len(paths) == 2 else [np.c_[TABLE.bvecs, TABLE.bvals]]
    for path, table in zip(paths, rows, strict=True):
        np.savetxt(path, table, "%+.6f")
    return f"{stem}.nii"


def negate_y(table):
    """Change neither the file's size nor its date."""
    status, values = table.stat(), np.loadtxt(table)
    (values if len(values) == 3 else values.T)[1] *= -1
    np.savetxt(table, values, "%+.6f")
    os.utime(table, ns=(status.st_atime_ns, status.st_mtime_ns))


def mean_of(path):
    return nib.load(path).get_fdata().mean(axis=(0, 1, 2))


@pytest.fixture
def run(tmp_path):
    def run_workflow(*connections, nodes=(), **execution):
        workflow = Workflow("lab", base_dir=tmp_path / "work")
        workflow.config["execution"] |= {"crashdump_dir": str(tmp_path), **execution}
        workflow.add_nodes(nodes)
        for connection in connections:
            workflow.connect(*connection)
        return {node.name: node.result.outputs for node in workflow.run()}

    return run_workflow


@pytest.mark.parametrize("hash_method", ["timestamp", "content"])
@pytest.mark.parametrize("tables", [("{}.bval", "{}.bvec"), ("bvals", "BVECS"), ("{}.b",)], ids=str)
@pytest.mark.parametrize("mapped", [False, True])
def test_an_edited_table_reruns_the_node_and_nothing_else_does(run, tmp_path, hash_method, tables, mapped):
    scans = [write_scan(tmp_path / name / "dwi", tables=tables) for name in "ab"]

    def tensor():
        stage = RestoreFit(method="ols", sigma=1)
        node = MapNode(stage, "in_file", "fit") if mapped else Node(stage, "fit")
        node.inputs.in_file = scans if mapped else scans[1]
        path = Path(np.ravel(run(nodes=[node], hash_method=hash_method)["fit"].tensor_file)[-1])
        return mean_of(path)[1], path.stat().st_mtime_ns

    xy, written = tensor()
    assert abs(xy) == pytest.approx(0.75e-3, rel=0.02)
    assert tensor() == (xy, written)
    negate_y(tmp_path / "b" / tables[-1].format("dwi"))
    assert tensor()[0] == pytest.approx(-xy)


def test_a_sidecar_that_appears_changes_or_goes_is_noticed(run, tmp_path):
    dwi, sidecar = write_scan(tmp_path / "dwi"), tmp_path / "dwi.json"
    for axis in (None, "i", "j", None):
        sidecar.write_text(json.dumps({"PhaseEncodingDirection": axis})) if axis else sidecar.unlink(True)
        clean = run(nodes=[Node(ValidateDWI(in_file=dwi, check_bvecs=False), "clean")])["clean"]
        assert read_json(clean.sidecar_file).get("PhaseEncodingAxis") == axis


def _no_links(*_):
    raise PermissionError


@pytest.mark.parametrize("has_links", [True, False])
def test_the_series_alone_carries_its_tables_slice_order_and_weights(run, tmp_path, monkeypatch, has_links):
    if not has_links:
        monkeypatch.setattr(Path, "symlink_to", _no_links)
    dwi, mask = write_scan(tmp_path / "scan"), tmp_path / "mask.nii"
    (tmp_path / "scan.json").write_text(json.dumps({"SliceTiming": TIMES}))
    image = nib.load(dwi, mmap=False)
    data = image.get_fdata(dtype="f4")
    data[3, 3, 3, 5] = 1
    nib.Nifti1Image(data, image.affine).to_filename(dwi)
    nib.Nifti1Image(np.ones((6, 6, 6), "u1"), image.affine).to_filename(mask)

    clean = Node(ValidateDWI(in_file=dwi, check_bvecs=False), "clean")
    homor, fit = Node(Homor(sigma=20), "homor"), Node(RestoreFit(method="ols", sigma=1), "fit")
    resample = Node(ResampleDWI(in_mask=mask, interpolation="linear"), "resample")
    links = [(clean, homor), (homor, fit), (homor, resample)]
    outputs = run(*((source, "dwi_file", target, "in_file") for source, target in links))

    assert mean_of(outputs["fit"].tensor_file)[1] == pytest.approx(0.75e-3, rel=0.02)
    kept = nib.load(outputs["fit"].kept_file).get_fdata()
    assert kept[3, 3, 3] < kept[0, 0, 0] == 24  # the imputed value is not a measurement
    assert read_table(outputs["resample"].slices_file)["time_rank"][:6].tolist() == TIMES


def test_a_series_beside_another_stages_sidecar_is_known_to_lack_its_weights(tmp_path):
    clean = ValidateDWI(in_file=write_scan(tmp_path / "scan"), check_bvecs=False).run(cwd=tmp_path).outputs
    with pytest.warns(DataWarning, match="24 directions"):
        judged = Homor(in_file=clean.dwi_file, sigma=20).run(cwd=tmp_path).outputs
    shutil.copy(clean.sidecar_file, judged.sidecar_file)
    fit = RestoreFit(in_file=judged.dwi_file, method="ols", sigma=1)
    with pytest.warns(DataWarning, match="without its weights"):
        fit.run(cwd=tmp_path)
    assert not read_record(fit.run(cwd=tmp_path, in_weights=judged.weights_file).outputs.record_file).warnings


@pytest.mark.parametrize("stems", [("sub-1_run-1_dwi", "sub-1_run-2_dwi"), ("a/v1.2", "b/v1.2")])
def test_a_mapnodes_items_stay_apart_in_a_flat_sink(run, tmp_path, stems):
    truths = (1e-3, 2e-3)
    clean = MapNode(ValidateDWI(check_bvecs=False), "in_file", "clean")
    clean.inputs.in_file = [write_scan(tmp_path / stem, md) for stem, md in zip(stems, truths, strict=True)]
    fit = MapNode(RestoreFit(method="ols", sigma=1), "in_file", "fit")
    metrics = MapNode(ExportMetrics(), "in_tensor", "metrics")
    sink = Node(DataSink(base_directory=str(tmp_path / "out"), parameterization=False), "sink")
    run(
        (clean, "dwi_file", fit, "in_file"),
        (fit, "tensor_file", metrics, "in_tensor"),
        (metrics, "md_file", sink, "@md"),
    )
    found = sorted((tmp_path / "out").iterdir())
    scans = ["v1-2", "v1-2"] if "/" in stems[0] else ["sub-1_run-1", "sub-1_run-2"]
    assert [path.name for path in found] == [f"{scan}_item{n}_md.nii" for n, scan in enumerate(scans)]
    assert list(map(mean_of, found)) == pytest.approx(truths, rel=0.02)


def test_a_list_of_one_file_is_that_file_and_other_lists_are_refused(tmp_path):
    dwi = write_scan(tmp_path / "dwi")
    assert RestoreFit(in_file=[dwi]).inputs.in_file == dwi
    with pytest.raises(InputError, match=r"in_file takes one file, but was given 2: .*MapNode"):
        RestoreFit(in_file=[dwi, shutil.copy(dwi, tmp_path / "other.nii")])
    with pytest.raises(InputError, match="in_mask takes one file, but was given an empty list"):
        RestoreFit(in_mask=[])
