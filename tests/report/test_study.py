from math import comb

import pytest

from restore_nipype.report.group_contrasts import ContrastScan, contrasts
from restore_nipype.report.study_methods import study_methods


def test_the_methods_count_the_scans_and_give_ranges():
    opening = "Version 0.1.0 was used (Morris et al.). Dropouts were found (Andersson et al., 2016); "
    paragraphs = {
        "a": opening + "no whole slices were replaced. Done.",
        "b": opening + "1 whole slice was replaced. A field was used. Done.",
        "c": opening + "12 whole slices were replaced. Done.",
        "d": opening + "99 whole slices were replaced. Done.",
    }
    verdicts = {"a": "good", "b": "good", "c": "unusable", "d": "check"}
    statuses = dict.fromkeys("abc", "analysed") | {"d": "excluded", "e": "failed", "f": "excluded"}
    methods = study_methods(
        paragraphs, verdicts, statuses, {"d": "motion", "f": ""}, dict(zip("abcdef", "112345", strict=True))
    )
    assert methods.paragraph == (
        "Of 6 diffusion scans acquired in 5 participants, 2 scans were excluded on review (motion: 1; "
        "no reason given: 1) and 1 gave no results. That left 3 scans of 2 participants to be analysed. "
        f"{opening}0 to 12 whole slices were replaced (ranges are over scans). A field was used (in 1 of the "
        "3 scans). Done. Automatic quality control rated 2 as good and 1 as unusable."
    )
    assert methods.references[-1].endswith("Conference abstract.")


def test_groups_are_compared_by_participant_and_visits_are_not_tested():
    scans = [
        ContrastScan(
            {"participant_id": str(n), "visit": visit, "group": "ab"[n // 4], "age": str(n)}, n, n >= 4
        )
        for n in range(8)
        for visit in "12"
    ]
    found = {(each.column, each.group): each for each in contrasts(scans).compared}
    most_extreme = pytest.approx(2 / comb(8, 4))
    assert found["group", "b"][2:] == found["age", "above 3.5"][2:] == (4, 5.5, most_extreme, 4, most_extreme)
    assert found["visit", "1"][2:] == (8, 3.5, None, 4, None)


SITES = [str(n // 3 + 1) for n in range(36)]


@pytest.mark.parametrize(
    ("column", "values", "groups"),
    [
        ("where", SITES, [str(n) for n in range(1, 13)]),
        ("Site", ["101", "102", "205", "206", "310", "311", "412"], None),
        ("town", [*"abcdefgh"] * 2, [*"abcdefgh"]),
        ("weeks", ["26", "27,5", "29", "31", "33", "36+2", "40"], ["above 31", "up to 31"]),
        ("weeks", [*map(str, range(30, 38)), "unknown"], ["above 33.5", "unknown", "up to 33.5"]),
        ("weeks", [*map(str, range(30, 38))] * 3, ["above 33.5", "up to 33.5"]),
        ("composite", [*map(str, range(90, 97))], ["above 93", "up to 93"]),
        ("notes", [*"abcdefgh"], []),
        ("sex", ["f", "f", ""], []),
    ],
)
def test_each_column_is_compared_by_its_kind_or_named(column, values, groups):
    found = contrasts(
        [ContrastScan({"participant_id": str(n), column: value}, n, False) for n, value in enumerate(values)]
    )
    assert [each.group for each in found.compared] == (values if groups is None else groups)
    assert (column in found.omitted) == (groups == [])
