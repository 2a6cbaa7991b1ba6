import gzip
import hashlib
import json
import os
import shutil

import nibabel as nib
import numpy as np
import pytest
from lxml import etree
from prov.model import ProvActivity, ProvDocument, ProvGeneration, ProvUsage

from restore_nipype.cli import first_run, main
from restore_nipype.core.parallel import kernel
from restore_nipype.interfaces import RestoreFit
from restore_nipype.io.tables import read_table

MAPS = ["fa", "md", "ad", "rd", "trace", "s0", "mode", "evals", "v1", "colorfa", "diffusivity"]
MAPS += ["chi2", "nmsr", "orp", "sigma", "status"]
MAPS += ["fa_desc-sd", "md_desc-sd", "ad_desc-sd", "rd_desc-sd", "v1_desc-cone"]
QNAME_SCHEMA = '<schema xmlns="http://www.w3.org/2001/XMLSchema"><element name="name" type="QName"/></schema>'
FIT_ONWARDS = ["Fitting tensors", "Computing maps", "Drawing the report", "Writing the results"]


def load(folder, parameter):
    return nib.load(next(folder.glob(f"*_param-{parameter}_dwimap.nii.gz"))).get_fdata()


def provenance(folder):
    return json.loads(next(folder.glob("*_provenance.json")).read_text())


def test_outputs_have_their_names_grid_and_sidecars_and_nothing_else_is_left(fit_only, dwi, tmp_path):
    done = fit_only()
    out = tmp_path / "out"
    images = [f"model-tensor_param-{name}_dwimap" for name in MAPS]
    images += ["desc-preproc_dwi", "desc-brain_mask", "desc-outliers_mask"]
    expected = {f"s_{name}{ending}" for name in images for ending in (".nii.gz", ".json")}
    expected |= {"s_desc-preproc_dwi.bval", "s_desc-preproc_dwi.bvec", "s_qc.json", "s_report.html"}
    expected |= {"s_provenance.json", "s_prov.json", "s_nipype.log"}
    tables = ("confounds_timeseries", "slices_qc")
    expected |= {f"s_desc-{name}{ending}" for name in tables for ending in (".tsv", ".json")}
    assert (done.status, done.err) == (0, "")
    assert {path.name for path in out.iterdir()} == expected
    for name in images:
        image = nib.load(out / f"s_{name}.nii.gz")
        assert image.shape[:3] == nib.load(dwi).shape[:3]
        np.testing.assert_allclose(image.affine, nib.load(dwi).affine)
        assert np.isfinite(image.get_fdata()).all()
    assert json.loads((out / "s_desc-outliers_mask.json").read_text())["Grid"] == "corrected"
    assert f"Results: {out}" in done.out
    assert "[Node]" not in done.out
    assert "[Node]" in (out / "s_nipype.log").read_text()


def test_each_map_holds_what_its_name_says(fit_only, still_scan, tmp_path):
    fit_only()
    out = tmp_path / "out"
    brain = still_scan.brain & (load(out, "s0") > 0)
    tensor = load(out, "diffusivity")[brain]
    assert np.median(np.abs(tensor - still_scan.tensor[brain])) < 5e-5
    values = np.linalg.eigvalsh(tensor[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]])[:, ::-1].clip(0)
    fa = np.sqrt(1.5) * values.std(axis=1) / np.sqrt((values**2).mean(axis=1))
    expected = {"evals": values, "ad": values[:, 0], "rd": values[:, 1:].mean(1), "md": values.mean(1)}
    for name, truth in (expected | {"trace": values.sum(1)}).items():
        np.testing.assert_allclose(load(out, name)[brain], truth, atol=1e-7)
    np.testing.assert_allclose(load(out, "fa")[brain], fa, atol=1e-4)
    assert np.median(load(out, "sigma")[brain]) == pytest.approx(still_scan.sigma, rel=0.15)


def test_provenance_describes_the_run(fit_only, dwi, tmp_path):
    fit_only("--set", "fit.method=irestore", "export.tensor_formats=mrtrix,itk")
    out = tmp_path / "out"
    record = provenance(out)
    assert [file["role"] for file in record["inputs"]] == ["dwi", "bval", "bvec", "sidecar"]
    assert record["inputs"][0]["sha256"] == hashlib.sha256(dwi.read_bytes()).hexdigest()
    for name, digest in record["outputs"].items():
        assert hashlib.sha256((out / name).read_bytes()).hexdigest() == digest
    assert len(record["outputs"]) == len(list(out.iterdir())) - 3  # all but the log and the two records
    assert {"s_model-tensor_param-diffusivity_desc-itk_dwimap.nii.gz"} < record["outputs"].keys()
    assert record["settings"]["fit"]["method"] == "irestore"
    assert record["software"]["numpy"] == np.__version__
    assert "RESTORE" in record["methods"]
    assert "registration" not in record["methods"]

    document = ProvDocument.deserialize(str(out / "s_prov.json"))
    assert len(list(document.get_records(ProvUsage))) == 4
    assert len(list(document.get_records(ProvGeneration))) == len(record["outputs"])
    activities = [activity.identifier.localpart for activity in document.get_records(ProvActivity)]
    assert activities == ["run", *(stage["stage"] for stage in record["stages"])]
    # PROV-XML's schema gives identifiers and references this type.
    schema = etree.XMLSchema(etree.XML(QNAME_SCHEMA))
    tree = etree.XML(document.serialize(format="xml").encode())
    names = tree.xpath("//@prov:id | //@prov:ref", namespaces={"prov": "http://www.w3.org/ns/prov#"})
    assert len(names) > 2 * len(record["outputs"])
    for name in names:
        element = etree.Element("name", nsmap={key: uri for key, uri in tree.nsmap.items() if key})
        element.text = name
        schema.assertValid(element)


def test_a_prefix_names_every_output_and_holds_for_a_rerun(cli, fit_only, reference, tmp_path):
    assert fit_only("--prefix", "sub-7_ses-a").status == 0
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert all(name.startswith("sub-7_ses-a_") for name in names)
    assert {f"sub-7_ses-a{name[1:]}" for name in reference} < names
    assert cli("rerun", tmp_path / "out/sub-7_ses-a_provenance.json", "-o", tmp_path / "again").status == 0


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_a_kept_work_directory_recomputes_only_what_changed(fit_only, dwi, tmp_path, monkeypatch, plugin):
    def computed(*more):
        done = fit_only("--work-dir", tmp_path / "w [1]", "--overwrite", "--plugin", plugin, *more)
        assert done.status == 0, done.err
        return done.stages(reused=False)

    everything = computed()
    assert len(everything) == 7
    os.utime(dwi)
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "w [1]").rglob("*.nii")}
    assert computed("--nprocs", "1") == []
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert computed("--set", "fit.method=nlls") == FIT_ONWARDS

    monkeypatch.setattr(RestoreFit, "_algorithm_version", RestoreFit._algorithm_version + 1)
    again = computed("--set", "fit.method=nlls")
    assert again == [label for label in FIT_ONWARDS if label != "Computing maps"]  # the tensors are the same

    status = dwi.stat()
    image = nib.load(dwi, mmap=False)
    nib.save(nib.Nifti1Image(image.get_fdata(dtype="f4")[::-1], None, image.header), dwi)
    os.utime(dwi, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert computed() == everything


def test_a_changed_table_or_a_lost_intermediate_is_noticed(fit_only, dwi, tmp_path):
    options = ("--work-dir", tmp_path / "w", "--overwrite")
    fit_only(*options)
    md = load(tmp_path / "out", "md")
    next((tmp_path / "w").rglob("brain_mask.nii")).unlink()
    assert "Finding the brain" in fit_only(*options).stages(reused=False)
    bval = dwi.with_suffix(".bval")
    np.savetxt(bval, [np.loadtxt(bval) * 2])
    fit_only(*options)
    assert np.median(load(tmp_path / "out", "md")[md > 0] / md[md > 0]) == pytest.approx(0.5, rel=1e-3)


def test_warnings_show_on_cached_and_finished_runs_too(fit_only, dwi, tmp_path):
    dwi.with_suffix(".json").write_text('{"SliceTiming": [0, 1]}')
    for more in ([], ["--overwrite"], ["--quiet"]):
        done = fit_only("--work-dir", tmp_path / "w", *more)
        assert done.err.count("SliceTiming") == 1
    assert done.out == ""
    assert "SliceTiming" in provenance(tmp_path / "out")["warnings"][0]


def test_verbose_prints_the_log_instead_of_filing_it(fit_only, tmp_path):
    assert "[Node]" in fit_only("--verbose").err
    assert not list((tmp_path / "out").glob("*.log"))


def test_sigma_as_a_number_or_a_map_and_a_given_mask_reach_the_fit(fit_only, dwi, tmp_path, monkeypatch):
    out, image = tmp_path / "out", nib.load(dwi)
    mask = np.zeros(image.shape[:3], "u1")
    mask[12:20, 14:22, 12:20] = 1
    nib.save(nib.Nifti1Image(mask, image.affine), tmp_path / "mask.nii")
    nib.save(nib.Nifti1Image(np.full(mask.shape, 44, "f4"), image.affine), tmp_path / "sigma.nii.gz")
    monkeypatch.chdir(tmp_path)
    for value, expected in (("33", 33), ("sigma.nii.gz", 44)):
        done = fit_only("--mask", "mask.nii", "--set", f"noise.sigma={value}", "--overwrite")
        assert "Estimating the noise" not in done.out
        np.testing.assert_array_equal(load(out, "sigma")[mask > 0], expected)
        np.testing.assert_array_equal(load(out, "md") > 0, mask)
    assert {"mask", "sigma"} < {file["role"] for file in provenance(out)["inputs"]}


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_awkward_paths_links_and_a_read_only_folder(cli, still_files, reference, tmp_path, plugin):
    name = """José's "v1.2" [a] (b) {c} 100% $x; <b>"""
    store, folder = tmp_path / "store", tmp_path / name
    store.mkdir()
    folder.mkdir()
    for number, path in enumerate(still_files):
        (folder / f"{name}_dwi{path.suffix}").symlink_to(shutil.copy(path, store / f"key{number}"))
    folder.chmod(0o555)
    out = tmp_path / f"out {name}"
    done = cli("run", folder / f"{name}_dwi.nii", "-o", out, "--template", "fit-only", "--plugin", plugin)
    folder.chmod(0o755)
    assert done.status == 0, done.err
    assert str(out) in done.out
    fa = "model-tensor_param-fa_dwimap.nii.gz"
    assert (out / f"{name}_{fa}").read_bytes() == reference[f"s_{fa}"]
    assert len(list(folder.iterdir())) == len(still_files)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set", "fit.metod=nlls"], "Did you mean fit.method?"),
        (["--set", "fit.method"], "gives no value"),
        (["--set", "fit.b0_kappa=0.5"], "b0_kappa is 0.5"),
        (["--set", "fit.max_b=200"], "fewer than six"),
        (["--template", "pretrem"], "Did you mean preterm?"),
        (["--mask", "absent.nii"], "absent.nii: no such file"),
        (["--set", "noise.sigma=absent.nii"], "absent.nii: no such file"),
        (["--plugin", "slurm"], "Did you mean SLURM?"),
        (["--plugin", "SLURMGraph"], "returns before its jobs have run"),
        (["--plugin", "SLURM", "--work-dir", "a b"], "cannot quote this path"),
        (["--plugin-args", "[1]"], "not a JSON object"),
        (["--plugin-args", '{"n_procs": "two"}'], "n_procs"),
        (["--prefix", "../s"], "cannot begin a file's name"),
        (["--prefix", ""], "cannot begin a file's name"),
        (["--prefix", "s" * 250], "too long"),
        (["--nprocs", "0"], "at least 1"),
        (["--work-dir", __file__], "not a folder"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(fit_only, tmp_path, arguments, words):
    done = fit_only(*arguments)
    assert done.status == 2
    assert words in done.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_bad_input_found_inside_a_node_gives_one_line_and_status_2(cli, dwi, tmp_path, plugin):
    packed = bytearray(gzip.compress(dwi.read_bytes(), 1))
    packed[-6] ^= 1  # the checksum, which only reading every voxel can find wrong
    damaged = dwi.with_suffix(".nii.gz")
    damaged.write_bytes(packed)
    done = cli("run", damaged, "-o", tmp_path / "out", "--plugin", plugin)
    assert done.status == 2
    assert done.err.startswith(f"error: {damaged}: the compressed data are damaged")
    assert done.err.count("\n") == 1
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["s_nipype.log"]


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_any_other_failure_names_the_stage_and_gives_status_1(fit_only, tmp_path, monkeypatch, plugin):
    monkeypatch.setattr(RestoreFit, "_execute", lambda *_: 1 / 0)
    done = fit_only("--plugin", plugin, "--plugin-args", '{"mp_context": "fork"}')
    assert done.status == 1
    assert "Fitting tensors failed: ZeroDivisionError" in done.err
    assert "Traceback" not in done.err
    assert "Traceback" in (tmp_path / "out" / "s_nipype.log").read_text()
    assert done.stages(reused=True) == []


def test_a_failure_is_not_hidden_by_the_results_that_it_was_to_replace(fit_only, monkeypatch):
    fit_only("--set", "fit.method=ols")
    monkeypatch.setattr(RestoreFit, "_execute", lambda *_: 1 / 0)
    done = fit_only("--overwrite")
    assert (done.status, done.stages(reused=True), "Quality" in done.out) == (1, [], False)


@pytest.mark.parametrize("context", ["spawn", "forkserver"])
def test_workers_that_inherit_nothing_are_quiet_and_in_the_log(fit_only, dwi, tmp_path, context):
    dwi.with_suffix(".json").write_text('{"SliceTiming": [0, 1]}')
    arguments = json.dumps({"mp_context": context, "n_procs": 1})
    done = fit_only("--quiet", "--plugin", "MultiProc", "--plugin-args", arguments)
    assert (done.status, done.out) == (0, "")
    assert (done.err.count("\n"), "SliceTiming" in done.err) == (1, True)
    assert (tmp_path / "out" / "s_nipype.log").read_text().count('[Node] Finished "fit"') == 1


def test_without_correction_the_tables_hold_the_fits_outliers_and_no_motion(fit_only, dwi, tmp_path):
    image = nib.load(dwi, mmap=False)
    data = image.get_fdata(dtype="f4")
    data[:, 19, :, 7] *= 0.2
    nib.save(nib.Nifti1Image(data, None, image.header), dwi)
    dwi.with_suffix(".json").write_text('{"SliceEncodingDirection": "j"}')
    assert fit_only().status == 0
    slices = read_table(tmp_path / "out/s_desc-slices_qc.tsv")
    flagged = slices["outlier"] == 1
    assert (slices["volume"][flagged].tolist(), slices["slice"][flagged].tolist()) == ([7], [19])
    confounds = read_table(tmp_path / "out/s_desc-confounds_timeseries.tsv")
    outliers, mask = (nib.load(path).get_fdata() for path in sorted(tmp_path.glob("out/*mask.nii.gz"))[::-1])
    np.testing.assert_allclose(confounds["outlier_share"], outliers[mask > 0].mean(0), atol=1e-6)
    assert np.isnan([confounds["trans_x"], confounds["framewise_displacement"]]).all()


def _doubled(number):
    return 2 * number


def test_only_a_run_that_has_to_compile_says_so(fit_only, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(first_run, "write_results", kernel(_doubled))
    assert fit_only().out.count("compiles") == 1
    assert "compiles" not in fit_only().out  # the results are there already
    kernel(_doubled)(1)  # as an earlier process would have
    assert "compiles" not in fit_only("--overwrite").out


def test_denoising_takes_a_sigma_given_as_a_number(fit_only, tmp_path):
    assert fit_only("--set", "denoise.enabled=true", "noise.sigma=35").status == 0
    assert load(tmp_path / "out", "sigma").max() == 35
    stages = {stage["stage"]: stage["facts"] for stage in provenance(tmp_path / "out")["stages"]}
    assert stages["Denoise"]["denoised_share"] > 0.99


def test_numbers_may_be_written_as_toml_would_not_have_them(fit_only, tmp_path):
    fit_only("--set", "fit.threshold=4.", "fit.min_balance=.5")
    fit = provenance(tmp_path / "out")["settings"]["fit"]
    assert (fit["threshold"], fit["min_balance"]) == (4, 0.5)


def test_acquisition_settings_overrule_the_sidecar_in_resampling_too(cli, dwi, tmp_path):
    dwi.with_suffix(".json").write_text('{"MultibandAccelerationFactor": 3}')  # of 32 or 38 slices
    settings = ["motion.enabled=false", "slices.enabled=false", "resample.interpolation=linear"]
    settings += ["acquisition.multiband=1", "acquisition.slice_axis=j"]
    done = cli("run", dwi, "-o", tmp_path / "out", "--set", *settings)
    assert done.status == 0, done.err
    assert read_table(tmp_path / "out/s_desc-slices_qc.tsv")["slice"].max() == 37


def test_a_multiband_factor_that_cannot_be_right_does_not_stop_the_run(cli, dwi, tmp_path):
    dwi.with_suffix(".json").write_text('{"MultibandAccelerationFactor": 19}')  # it would fit along j
    settings = ["motion.enabled=false", "slices.enabled=false", "resample.interpolation=linear"]
    done = cli("run", dwi, "-o", tmp_path / "out", "--set", *settings)
    assert done.status == 0, done.err
    assert done.err.count("does not divide 32 slices into groups, so it is not used") == 1


def test_the_background_is_measured_before_it_is_interpolated(moving_scan, moving_files, tmp_path):
    settings = "noise.sigma=background", "slices.enabled=false", "resample.interpolation=linear"
    assert main(["run", str(moving_files.dwi), "-o", str(tmp_path), "--set", *settings]) == 0
    sigma = nib.load(tmp_path / "moving_model-tensor_param-sigma_dwimap.nii.gz").get_fdata()
    assert sigma.max() == pytest.approx(moving_scan.sigma, rel=0.05)
