import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

from restore_nipype import DataWarning, fit_tensor
from restore_nipype.core.masking.brain import brain_mask, mean_images
from restore_nipype.core.models.tensor.uncertainty import ERROR_BARS
from restore_nipype.interfaces import QualityReport
from restore_nipype.io.reading.images import write_image
from restore_nipype.io.reading.series import read_series
from restore_nipype.io.results.motion_tables import CONFOUND_COLUMNS, SLICE_COLUMNS
from restore_nipype.io.simulation import write_simulation
from restore_nipype.io.tables import write_table
from restore_nipype.report.group_rows import GroupScan
from restore_nipype.report.qc import Quality, read_qc, write_qc
from restore_nipype.report.verdict import judge


@pytest.fixture(scope="session")
def fitted(tmp_path_factory):
    """Return a function that fits a simulated scan, uncorrected, and gives QualityReport's inputs."""

    def fit_scan(scan, axes="LAS"):
        folder = tmp_path_factory.mktemp("fitted")
        series = read_series(write_simulation(folder / "scan_dwi.nii", scan, axes).dwi)
        mask = brain_mask(*mean_images(series.data, series.gradients), series.grid.voxel_sizes)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            fit = fit_tensor(
                series.data, series.gradients.bvals, series.gradients.bvecs, mask=mask, n_threads=1
            )
        names = ("tensor", "sigma", "outliers", "orp", "nmsr", "kept", "status", *ERROR_BARS)
        images = {"mask": mask, **{name: getattr(fit, name) for name in names}}
        files = {f"in_{k}": write_image(folder / f"{k}.nii", v, series.grid) for k, v in images.items()}
        return {"in_file": series.path, **files}

    return fit_scan


@pytest.fixture(scope="session")
def still_inputs(fitted, still_scan):
    return fitted(still_scan)


@pytest.fixture(scope="session")
def report(tmp_path_factory):
    """Return a function that runs QualityReport and gives its outputs."""
    return lambda **inputs: QualityReport(**inputs).run(cwd=tmp_path_factory.mktemp("report")).outputs


@pytest.fixture(scope="session")
def still_report(report, still_inputs):
    return report(**still_inputs)


@pytest.fixture
def motion_tables(tmp_path):
    """The still scan's tables, had volume 5 jumped 3 mm and its slice 12 been replaced."""
    volume, index = np.divmod(np.arange(22 * 32), 32)
    replaced = (volume == 5) & (index == 12)
    slices = dict.fromkeys(SLICE_COLUMNS, np.zeros(len(volume)))
    slices |= {"volume": volume, "slice": index, "time_rank": index, "trans_z": 3.0 * (volume == 5)}
    slices |= {"outlier": replaced, "outlier_share": replaced}
    confounds = dict.fromkeys(CONFOUND_COLUMNS, np.zeros(22))
    confounds["framewise_displacement"] = np.r_[np.nan, 0, 0, 0, 0, 3, 3, np.zeros(15)]
    return {
        "in_slices": write_table(tmp_path / "slices.tsv", slices),
        "in_confounds": write_table(tmp_path / "confounds.tsv", confounds),
    }


@pytest.fixture
def study(still_report, tmp_path):
    """Seven scans that differ in SNR; the sixth's is poor, and the last has markup in its name."""
    names = [*(f"sub-{number}" for number in range(1, 7)), 'sub-7 <img src=x> #?%"é']
    scans = []
    for name, snr in zip(names, (30, 28, 31, 100, 29, 9, 32), strict=True):
        (tmp_path / name).mkdir()
        figures = read_qc(still_report.qc_file).figures | {"snr_b0": snr}
        qc_file = write_qc(tmp_path / name / "qc.json", Quality(*judge(figures), figures))
        scans.append(GroupScan(name, qc_file, shutil.copy(still_report.report_file, tmp_path / name)))
    return scans


def _found(package, *programs):
    paths = [shutil.which(name) for name in programs]
    if not all(paths):
        pytest.skip(f"{' or '.join(programs)} is not installed ({package})")
    return paths


@pytest.fixture(scope="session")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="session")
def chromium(downloads):
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location, driver = _found("Debian: chromium, chromium-driver", "chromium", "chromedriver")
    for flag in (
        "headless=new",
        *["no-sandbox"] * (os.geteuid() == 0),  # as root, Chromium does not start without it
        "disable-dev-shm-usage",
        "host-resolver-rules=MAP * ~NOTFOUND",
        "window-size=1200,900",
    ):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        browser.execute_cdp_cmd(
            "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(downloads)}
        )
        yield browser


@pytest.fixture(scope="session")
def firefox(downloads):
    webdriver = pytest.importorskip("selenium.webdriver")
    options, name = webdriver.FirefoxOptions(), "firefox-esr" if shutil.which("firefox-esr") else "firefox"
    options.binary_location, driver = _found(
        "Debian: firefox-esr; conda-forge: geckodriver", name, "geckodriver"
    )
    for flag in ("--headless", "--width=1200", "--height=900"):
        options.add_argument(flag)
    options.set_preference("network.dns.disabled", True)
    options.set_preference("browser.download.folderList", 2)
    options.set_preference("browser.download.dir", str(downloads))
    options.set_preference("browser.download.alwaysOpenPanel", False)
    with webdriver.Firefox(options, webdriver.FirefoxService(driver)) as browser:
        yield browser


class Tab:
    """What a person does on a page."""

    def __init__(self, browser, downloads):
        self.browser, self._downloads = browser, downloads

    def load(self, page):
        self.browser.get("about:blank")
        self.browser.get(Path(page).as_uri())

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((each) => each.textContent)"
        return self.browser.execute_script(script, selector)

    def press(self, keys):
        pytest.importorskip("selenium.webdriver").ActionChains(self.browser).send_keys(keys).perform()

    def choose(self, menu, text):
        self.browser.find_element("xpath", f"//select[@id='{menu}']/option[.='{text}']").click()

    def pick(self, scan):
        self.browser.find_element("xpath", f"//b[@class='name' and .='{scan}']").click()

    def mark(self, volume):
        self.browser.find_element("xpath", f"//div[@id='marks']//button[.='{volume}']").click()

    def wait_for(self, condition):
        wait = pytest.importorskip("selenium.webdriver.support.wait").WebDriverWait
        return wait(self.browser, 30, 0.02).until(lambda _: condition())

    def save(self, target):
        self.find("#save").click()
        saved = self._downloads / "review.tsv"
        self.wait_for(lambda: [*self._downloads.iterdir()] == [saved] and saved.stat().st_size)
        return saved.rename(target)

    def open(self, table, answer=None):
        """Return what the page says of a review table."""
        self.browser.execute_script(
            "say(''); const answer = arguments[0]; window.prompt = () => answer", answer
        )
        self.find("#file").send_keys(str(table))
        return self.wait_for(lambda: self.texts("#message")[0])

    def decided(self):
        """Return the tags of each row in view that the review has touched."""
        script = """return [...document.querySelectorAll('.row')].map((row) =>
            [...row.querySelectorAll(arguments[0])].map((each) => each.textContent))"""
        rows = self.browser.execute_script(script, ".name, [class='tag '], .include, .exclude")
        return {name: "; ".join(tags) for name, *tags in rows if tags}


@pytest.fixture(params=["chromium", "firefox"])
def tab(request, downloads):
    return Tab(request.getfixturevalue(request.param), downloads)


@pytest.fixture
def one_tab(chromium, downloads):
    """For what does not depend on the browser."""
    return Tab(chromium, downloads)
