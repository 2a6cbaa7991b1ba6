import errno

import pytest

from restore_nipype.io.files import open_output


@pytest.mark.parametrize(
    ("fault", "message"),
    [(OSError(errno.ENOSPC, "No space"), "disk is full.*out.txt"), (KeyboardInterrupt(), None)],
)
def test_a_fault_while_writing_leaves_the_old_file_and_nothing_else(tmp_path, fault, message):
    path = tmp_path / "out.txt"
    path.write_text("old")

    def write():
        with open_output(path) as stream:
            stream.write(b"new")
            raise fault

    with pytest.raises(type(fault), match=message):
        write()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"
