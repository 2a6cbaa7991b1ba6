import numpy as np
import pytest
from numpy.testing import assert_array_equal

from restore_nipype import InputError
from restore_nipype.io.tables import read_table, write_table


def test_a_table_is_written_as_bids_has_it_and_read_back(tmp_path):
    columns = {"outlier": np.array([True, False]), "score": [-0.0, np.nan], "name": ["a\tb", 'say "c"']}
    path = write_table(tmp_path / "table.tsv", columns)
    assert path.read_text().splitlines()[:2] == ["outlier\tscore\tname", '1\t0\t"a\tb"']
    table = read_table(path)
    assert list(table) == list(columns)
    for name, column in columns.items():
        assert_array_equal(table[name], column)


def test_a_ragged_table_is_refused(tmp_path):
    (tmp_path / "table.tsv").write_text("a\tb\n1\n")
    with pytest.raises(InputError, match=r"table\.tsv: not every row"):
        read_table(tmp_path / "table.tsv")
