import pytest

from restore_nipype import InputError
from restore_nipype.io.reading.review import ScanReview, read_review
from restore_nipype.io.results.study_record import REVIEW, store_review, stored_review


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("scan\tdecision\treason\texclude_volumes\ns\texclude\t'-é\t3, 7-9\n", "utf-8"),
        (
            '"Scan","Decision","Reason","Exclude volumes",rater\r\ns,Exclude ,-é,"9,3,7 \u2013 8",A\r\n',
            "utf-8-sig",
        ),
        ("sep=;\nWard 3;;\n\ndecision;scan;reason;exclude_volumes;;\n;;;\nEXCLUDE;s;-é;3,7-9;;\n", "utf-32"),
        ("scan\tdecision\treason\texclude_volumes\tmask\rs\texclude\t-é\t3 7 8 9\tn/a", "utf-16"),
    ],
)
def test_a_table_opens_as_spreadsheets_save_it_and_is_stored_whole(tmp_path, text, encoding):
    (tmp_path / "review").write_bytes(text.encode(encoding))
    review = read_review(tmp_path / "review")
    assert review.scans == {"s": ScanReview("exclude", "-é", (3, 7, 8, 9))}
    assert review.excluded() == {"s": "-é"}
    store_review(tmp_path, review)
    assert stored_review(tmp_path) == review
    stored = tmp_path / REVIEW
    stored.write_text(stored.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(InputError, match="Upgrade"):
        stored_review(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,decision\ns,exclude", "no line names a column scan"),
        ("scan,decision\ns,drop", "line 2: the decision cannot be 'drop'"),
        ("scan,decison\ns,exclude", "meant to be decision"),
        ("scan,exclude_volumes\ns,09-Jul", "made a date"),
        ("scan,exclude_volumes\ns,3.7", "made a date or a decimal"),
        ("scan,exclude_volumes\ns,9-7", "cannot be '9-7'"),
        ("scan,exclude_volumes\ns,3,7", "line 2: '7' stands under no heading"),
        ('scan,reason\ns,"moved\nt,fine', "quotation mark"),
        ("scan,decision\ns\ns", "line 3: s has a row already"),
        ("scan,decision\n,exclude", "names no scan"),
        ("PK\x03\x04\x14\0\6", "workbook"),
        ("scan,Entscheidung,mask\ns,exclude,", "no column decision.*withdraw all"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "review.csv").write_text(text)
    with pytest.raises(InputError, match=rf"review\.csv.*{message}"):
        read_review(tmp_path / "review.csv")


@pytest.mark.parametrize(("reason", "encoding"), [("pohyb dítěte", "cp1250"), ("bougé", "cp1252")])
def test_a_code_page_is_never_guessed(tmp_path, reason, encoding):
    (tmp_path / "review.csv").write_text(f"scan,reason\ns,{reason}\n", encoding)
    with pytest.raises(InputError, match=r"review\.csv: line 2 is not Unicode.*CSV UTF-8"):
        read_review(tmp_path / "review.csv")


@pytest.mark.parametrize("text", ["scan\n", "scan,decision\ns,\n", "scan,exclude_volumes\ns,3\nt,\n"])
def test_a_table_may_decide_nothing(tmp_path, text):
    (tmp_path / "review.csv").write_text(text)
    assert read_review(tmp_path / "review.csv").excluded() == {}
