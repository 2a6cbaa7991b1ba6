"""The whole pipeline against known truth, and proof that these checks fail when a map is wrong.

Errors are multiples of those of the same scan, with the same noise, had nothing gone wrong.
"""

import json
from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from restore_nipype import fit_tensor
from restore_nipype.cli import main
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.simulation import Scenario, interleaved, protocol, reversed_b0, simulate
from restore_nipype.io.simulation import write_simulation

FAULTS = {
    "volume_motion": (2.0, 5.0),
    "slice_motion": (0.5, 1.0),
    "eddy_mm": 1.5,
    "dropout_rate": 0.08,
    "coil": 0.5,
}
SCENARIOS = {
    "adult": Scenario(shape=(44, 52, 44), voxel_sizes=(3.8,) * 3, gradients=protocol(20), snr=20, **FAULTS),
    "small": Scenario(
        shape=(44, 52, 44),
        voxel_sizes=(2.1,) * 3,
        head_scale=0.55,
        preterm=True,
        gradients=protocol(15, 700, 3),
        snr=20,
        **FAULTS | {"volume_motion": (1.1, 5.0), "slice_motion": (0.3, 1.0), "eddy_mm": 0.8},
    ),
}
# No interpolation gives back the sharp edges of fluid at such coarse voxels, which costs MD most, and most
# in an adult, whose tissue differs more from fluid.
LIMITS = {"fa": 1.25, "md": 1.75, "direction": 1.15}
PRETERM_LIMITS = LIMITS | {"md": 1.45}


class Truth:
    def __init__(self, scenario):
        self.scan, self.true = (scan := simulate(scenario.gone_right())), TensorMaps(scan.tensor)
        self.tissue = ndimage.binary_erosion(scan.brain) & (self.true.md < 2e-3)
        self._limits = PRETERM_LIMITS if scenario.preterm else LIMITS
        self._least = self._errors(self.fit(scan.data, scan.gradients.bvecs))

    def fit(self, data, bvecs, **more):
        return fit_tensor(data, self.scan.gradients.bvals, bvecs, "nlls", mask=self.tissue, **more).tensor

    def _errors(self, tensor):
        found, true = TensorMaps(tensor[self.tissue]), TensorMaps(self.scan.tensor[self.tissue])
        cosines = np.abs((found.v1 * true.v1).sum(1))[true.fa > np.percentile(true.fa, 80)]
        return np.array(
            [
                np.sqrt(np.mean((found.fa - true.fa) ** 2)),
                np.sqrt(np.mean((found.md / true.md - 1) ** 2)),
                np.arccos(np.minimum(cosines, 1)).mean(),
            ]
        )

    def errors(self, tensor):
        return dict(zip(LIMITS, self._errors(tensor) / self._least, strict=True))

    def excesses(self, tensor):
        return {
            name: round(error, 2)
            for name, error in self.errors(tensor).items()
            if not error < self._limits[name]
        }


def image(folder, name):
    return nib.load(folder / f"s_{name}.nii.gz").get_fdata()


def tensor_in(folder):
    return image(folder, "model-tensor_param-diffusivity_dwimap")


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    """Run a scenario with some options; runs share the stages that they can."""
    root = tmp_path_factory.mktemp("accuracy")

    @cache
    def scan(name):
        return write_simulation(root / name / "s_dwi.nii", simulate(SCENARIOS[name], n_threads=2)).dwi, Truth(
            SCENARIOS[name]
        )

    @cache
    def run(name, *options):
        (dwi, truth), folder = scan(name), tmp_path_factory.mktemp("out")
        assert (
            main(["run", str(dwi), "-o", str(folder), "--work-dir", str(root / "work"), "--quiet", *options])
            == 0
        )
        return folder, truth

    return run


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_moving_head_gives_maps_near_those_of_a_still_one_and_the_check_can_fail(processed, name):
    folder, truth = processed(name)
    assert truth.excesses(tensor_in(folder)) == {}

    data, bvecs = image(folder, "desc-preproc_dwi"), np.loadtxt(folder / "s_desc-preproc_dwi.bvec").T
    weights, is_b0 = 1 - image(folder, "desc-outliers_mask"), truth.scan.gradients.is_b0
    assert truth.excesses(truth.fit(data, bvecs, weights=weights)) == {}
    assert "direction" in truth.excesses(truth.fit(data, bvecs * [1, -1, 1], weights=weights))
    assert "direction" in truth.excesses(truth.fit(data, truth.scan.gradients.bvecs, weights=weights))
    data[..., is_b0] = ndimage.shift(data[..., is_b0], (0, 0.5, 0, 0))
    assert "md" in truth.excesses(truth.fit(data, bvecs, weights=weights))
    assert "fa" in truth.excesses(tensor_in(processed(name, "--set", "outliers.enabled=false")[0]))
    assert "fa" in truth.excesses(np.where([1, 0, 0, 1, 0, 1], truth.true.md[..., None], 0))


def test_preterm_beats_a_still_scan_and_its_verdict_describes_the_measurements(processed):
    (folder, truth), (plain, _) = processed("small", "--template", "preterm"), processed("small")
    errors = truth.errors(tensor_in(folder))
    assert max(errors["fa"], errors["direction"]) < 0.8
    assert errors["md"] < truth.errors(tensor_in(plain))["md"]
    for name in (
        "model-tensor_param-chi2_dwimap",
        "model-tensor_param-nmsr_dwimap",
        "model-tensor_param-sigma_dwimap",
        "desc-outliers_mask",
    ):
        assert np.array_equal(image(folder, name), image(plain, name))
    denoised, measured = (json.loads((each / "s_qc.json").read_text()) for each in (folder, plain))
    assert (denoised["verdict"], denoised["reasons"]) == (measured["verdict"], measured["reasons"])
    assert denoised["figures"]["fa_sd_median"] < 0.8 * measured["figures"]["fa_sd_median"]
    assert not np.array_equal(image(folder, "desc-preproc_dwi"), image(plain, "desc-preproc_dwi"))
    for each in (folder, plain):
        md, sd = (image(each, f"model-tensor_param-md{desc}_dwimap") for desc in ("", "_desc-sd"))
        assert 0.88 < np.mean((np.abs(md - truth.true.md) < 1.96 * sd)[truth.tissue]) < 0.98


SESSION = replace(
    SCENARIOS["adult"],
    shape=(40, 52, 40),
    voxel_sizes=(4.0,) * 3,
    gradients=interleaved(protocol(20, n_b0=2)),
    volume_motion=(0, 2),
    slice_motion=(0, 0),
    dropout_rate=0.02,
    readout_time=0.03,
    polarities=(1, -1),
    run_gain=1.25,
)


def test_a_session_of_two_polarities_and_gains_comes_out_right_and_reruns(cli, tmp_path):
    scan, truth = simulate(SESSION, n_threads=2), Truth(SESSION)
    for run, name in enumerate(["dir-1", "dir-2"]):
        write_simulation(tmp_path / f"bids/sub-01/dwi/sub-01_{name}_dwi.nii", scan, run=run)
    (tmp_path / "bids/dataset_description.json").write_text('{"Name": "Two runs", "BIDSVersion": "1.9.0"}')
    finished = cli("bids", tmp_path / "bids", tmp_path / "out", "participant", "--set", "runs.join=true")
    assert finished.status == 0
    assert "both directions of phase encoding" in finished.out
    stem = tmp_path / "out/sub-01/dwi/sub-01"
    assert truth.excesses(nib.load(f"{stem}_model-tensor_param-diffusivity_dwimap.nii.gz").get_fdata()) == {}
    hertz = nib.load(f"{stem}_desc-preproc_fieldmap.nii.gz").get_fdata()
    assert np.corrcoef(hertz[truth.tissue], scan.field[truth.tissue])[0, 1] > 0.98
    assert (
        "reversed phase encoding"
        in json.loads(stem.with_name("sub-01_provenance.json").read_text())["methods"]
    )
    again = cli("rerun", f"{stem}_provenance.json", "-o", tmp_path / "again")
    assert again.status == 0
    assert "identical" in again.out.splitlines()[-1]


@pytest.mark.parametrize(
    ("changes", "template", "metric"),
    [({"run_gain": 1}, "default", "break_share"), ({"readout_time": 0}, "fit-only", "gain_change")],
)
def test_runs_joined_by_hand_are_not_called_good(cli, tmp_path, changes, template, metric):
    scenario = replace(SESSION, volume_motion=(0, 0), eddy_mm=0, dropout_rate=0, readout_time=0.05)
    dwi = write_simulation(tmp_path / "s_dwi.nii", simulate(replace(scenario, **changes), n_threads=2)).dwi
    assert cli("run", dwi, "-o", tmp_path, "--template", template).status == 0
    assert metric in [
        reason["figure"] for reason in json.loads((tmp_path / "s_qc.json").read_text())["reasons"]
    ]


def test_a_field_gives_the_same_maps_in_any_storage_order_and_none_the_same_as_no_field(cli, tmp_path):
    scenario = replace(
        SESSION, shape=(32, 42, 32), voxel_sizes=(5.0,) * 3, gradients=protocol(12), polarities=(1,)
    )
    scan, reverse = simulate(scenario, n_threads=2), reversed_b0(scenario)

    def fa(axes, name, *options):
        dwi, epi = (
            write_simulation(tmp_path / axes / f"s_{kind}.nii", each, axes).dwi
            for kind, each in (("dwi", scan), ("epi", reverse))
        )
        assert (
            cli(
                "run", dwi, "-o", tmp_path / name, *(epi if each == "EPI" else each for each in options)
            ).status
            == 0
        )
        return nib.as_closest_canonical(
            nib.load(tmp_path / name / "s_model-tensor_param-fa_dwimap.nii.gz")
        ).get_fdata()[::-1][scan.brain]

    first, second, without = (
        fa("LAS", "a", "--fieldmap", "EPI"),
        fa("PIR", "b", "--fieldmap", "EPI"),
        fa("LAS", "c"),
    )
    assert np.abs(first - second).mean() < 1e-4 < 0.01 < np.abs(first - without).mean()
    assert np.array_equal(without, fa("LAS", "d", "--set", "susceptibility.method=none"))
