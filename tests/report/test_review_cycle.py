"""Decide, save, apply, rebuild and reload: the real commands, and the page in each browser."""

import shutil

import pytest

from restore_nipype.cli import main
from restore_nipype.io.reading.review import ScanReview, read_review
from restore_nipype.io.tables import read_table

ENTER, DOWN = "\ue007", "\ue015"  # WebDriver's codes
QUICK = ("--template", "fit-only", "--set", "fit.method=ols", "--nprocs", "1", "--quiet")


class Study:
    def __init__(self, root):
        self.root, self.page = root, root / "out/group_report.html"

    def run(self, level, review=None):
        more = ["--review", str(review)] if review else []
        return main(["bids", str(self.root / "raw"), str(self.root / "out"), level, *QUICK, *more])

    def table(self, name, *rows):
        (path := self.root / name).write_text("\n".join(["scan,decision,reason,mask", *rows]))
        return path

    def statuses(self):
        return read_table(self.root / "out/group_qc.tsv")["status"].tolist()


@pytest.fixture(scope="module")
def processed(still_files, tmp_path_factory):
    """Three scans, and a fourth whose b-values are cut short."""
    study = Study(tmp_path_factory.mktemp("cycle"))
    for number in range(1, 5):
        (folder := study.root / f"raw/sub-{number}/dwi").mkdir(parents=True)
        for path in still_files:
            shutil.copy(path, folder / f"sub-{number}_dwi{path.suffix}")
    (folder / "sub-4_dwi.bval").write_text("0 0 1000")
    assert (study.run("participant"), study.run("group")) == (2, 0)
    return study


@pytest.fixture
def cohort(processed, tmp_path):
    return Study(shutil.copytree(processed.root, tmp_path / "study"))


def test_a_failure_is_kept_until_the_scan_succeeds(cohort, still_files):
    folder = cohort.root / "out/sub-4/dwi"
    assert [path.name for path in folder.iterdir()] == [".sub-4_failure.json"]
    assert "it has 3 entries, but the image has 22 volumes" in cohort.page.read_text()
    (cohort.root / "raw/sub-4/dwi/sub-4_dwi.bvec").unlink()  # this fault is found before any scan runs
    assert (cohort.run("participant"), cohort.run("group")) == (2, 0)
    assert "it has 3 entries" not in cohort.page.read_text()
    assert "bvec" in (folder / ".sub-4_failure.json").read_text()
    for path in still_files:
        shutil.copy(path, cohort.root / f"raw/sub-4/dwi/sub-4_dwi{path.suffix}")
    assert cohort.run("participant") == 0
    assert not list(folder.glob("*failure*"))


def test_no_decision_is_lost_or_comes_back(tab, cohort):
    reason = '=1+1 "woke up" <b>é'  # most of its letters are shortcuts too
    tab.load(cohort.page)
    assert "it has 3 entries" in tab.texts("#reasons li")[0]
    tab.press(f"jx{reason}{DOWN}ilooks ok{ENTER}")
    for volume in (9, 3, 4, 4):
        tab.mark(volume)
    first = tab.save(cohort.root / "first.tsv")
    assert "\t=" not in first.read_text()
    assert read_review(first).scans == {
        "sub-1": ScanReview("exclude", reason),
        "sub-2": ScanReview("include", "looks ok", (3, 9)),
    }
    tab.find("[data-decision='']").click()
    tab.press(f"jxcyst{ENTER}")
    later = {"sub-1": f"exclude: {reason}", "sub-2": "looks ok; without 3, 9", "sub-3": "exclude: cyst"}

    cohort.run("participant", first)
    assert not cohort.page.exists()
    tab.browser.get("about:blank")
    cohort.run("group")
    assert cohort.statuses() == ["excluded", "analysed", "analysed", "failed"]
    tab.load(cohort.page)
    assert tab.decided() == later
    assert tab.texts("#progress") == ["2 of 4 decided, 2 excluded; 4 shown. Not saved."]

    cohort.run("group", tab.save(cohort.root / "second.tsv"))
    tab.browser.refresh()
    assert tab.decided() == later
    assert tab.texts("#progress")[0].endswith("4 shown.")

    cohort.run("group", cohort.table("withdrawn.csv", "sub-3,exclude,cyst"))
    tab.browser.refresh()
    assert tab.decided() == {"sub-3": "exclude: cyst"}
    assert not tab.find("#displaced").is_displayed()
    assert read_review(tab.save(cohort.root / "third.tsv")).scans == {"sub-3": ScanReview("exclude", "cyst")}


def test_reviews_that_are_applied_between_two_loads(tab, cohort):
    cohort.run("group", nothing := cohort.table("nothing.csv"))
    tab.load(cohort.page)
    tab.press(f"jx{ENTER}")
    first = tab.save(cohort.root / "first.tsv")
    tab.press(f"ujx{ENTER}")
    second = tab.save(cohort.root / "second.tsv")
    cohort.run("group", first)  # the browser gave that one the plain name
    tab.browser.refresh()
    assert tab.decided() == {"sub-2": "exclude"}
    assert tab.texts("#progress")[0].endswith("Saved, and not yet applied.")

    cohort.run("group", second)
    cohort.run("group", first)  # the very review that the page last saw
    tab.browser.refresh()
    assert tab.decided() == {"sub-1": "exclude"}
    cohort.run("group", nothing)
    tab.browser.refresh()
    assert tab.decided() == {}
    assert "saved here for sub-2." in tab.find("#displaced").text
    tab.find("#take-back").click()
    assert tab.decided() == {"sub-2": "exclude"}
    assert not tab.find("#displaced").is_displayed()


def test_keys_act_only_in_sight_and_can_be_undone_and_the_view_is_kept(tab, cohort):
    tab.load(cohort.page)
    tab.press(f"jijxmoved{ENTER}w")
    made = tab.decided()
    tab.press("zz")
    assert tab.decided() == {"sub-1": "include", "sub-2": "exclude"}
    tab.press("zz")
    assert (tab.decided(), tab.texts("#name")) == ({}, ["sub-1"])
    for _ in range(4):
        tab.find("#redo").click()
    assert tab.decided() == made

    tab.browser.execute_script(
        "arguments[0].open = true; arguments[0].scrollIntoView()", tab.find("#distributions")
    )
    tab.press("uxw")
    assert tab.decided() == made

    tab.press(f"/status=analysed{ENTER}j")
    tab.browser.refresh()
    assert (tab.texts(".row .name"), tab.texts("#name")) == (["sub-1", "sub-3"], ["sub-3"])


def test_two_tabs_keep_each_others_decisions(tab, cohort):
    tab.load(cohort.page)
    first = tab.browser.current_window_handle
    cohort.run("group", cohort.table("newer.csv", "sub-3,exclude"))  # the first tab is now outdated
    tab.browser.switch_to.new_window("tab")
    tab.load(cohort.page)
    tab.press("ji")
    tab.browser.close()
    tab.browser.switch_to.window(first)
    tab.wait_for(lambda: len(tab.decided()) == 2)
    tab.press("jji")
    tab.browser.refresh()
    assert tab.decided() == {"sub-1": "include", "sub-2": "include", "sub-3": "exclude"}


def test_volumes_show_their_b_and_the_last_baseline_stays(one_tab, cohort):
    one_tab.load(cohort.page)
    one_tab.pick("sub-1")
    assert one_tab.texts("#marks b") == ["b=0", "b=1000"]
    for volume in (0, 1):
        one_tab.mark(volume)
    assert one_tab.decided() == {"sub-1": "without 0"}
    assert "no volume at b=0" in one_tab.texts("#message")[0]


def test_a_relative_mask_is_found_wherever_the_review_is_saved(one_tab, cohort, tmp_path):
    masks = [cohort.root / f"out/sub-{n}/dwi/sub-{n}_desc-brain_mask.nii.gz" for n in (1, 2)]
    paths = [str(shutil.copy(mask, cohort.root / f"{n}.nii.gz")) for n, mask in enumerate(masks)]
    cohort.run("group", cohort.table("applied.csv", "sub-1,,,0.nii.gz"))
    one_tab.load(cohort.page)
    for rows, answer in (
        (["sub-1,,,0.nii.gz"], None),
        (["sub-1,,,0.nii.gz", "sub-2,,,1.nii.gz"], cohort.root),
    ):
        one_tab.open(cohort.table("opened.csv", *rows), answer and str(answer))
        saved = read_review(one_tab.save(tmp_path / "elsewhere.tsv"))
        assert [each.mask for each in saved.scans.values()] == paths[: len(rows)]
