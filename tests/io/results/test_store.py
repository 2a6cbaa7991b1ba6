"""The store loses nothing that it did not write, wherever it is cut off."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from itertools import count
from pathlib import Path

import pytest

from restore_nipype import DataWarning, InputError
from restore_nipype.io.locks import locked
from restore_nipype.io.results.derivatives import check_not_raw
from restore_nipype.io.results.store import Place, Store
from restore_nipype.io.text import write_json


def put(store, **files):
    with store.replacing() as staged:
        for name, text in files.items():
            staged.path(name).write_text(text)
        outputs = {f"s_{name}": sha256(text.encode()).hexdigest() for name, text in files.items()}
        write_json(staged.path("set.json"), {"outputs": outputs})


def texts(folder, pattern):
    return {path.name: path.read_text() for path in folder.glob(pattern) if path.suffix != ".json"}


@pytest.fixture
def store(tmp_path):
    store = Store(Place(tmp_path, "s"), "set")
    put(store, kept="old", dropped="old", edited="old")
    (tmp_path / "s_edited").write_text("mine")
    (tmp_path / "s_added").write_text("mine too")
    (tmp_path / "s_other").write_text("none of its business")
    return store


def test_changed_and_foreign_files_are_set_aside_and_named(store, tmp_path):
    with pytest.warns(DataWarning, match=r"s_(edited|added) was changed.* kept as .*\.set_aside"):
        put(store, kept="new", added="new")
    assert texts(tmp_path, "s_*") == {"s_kept": "new", "s_added": "new", "s_other": "none of its business"}
    assert texts(tmp_path, ".set_aside/*/*") == {"s_edited": "mine", "s_added": "mine too"}
    store.remove()
    assert {path.name for path in tmp_path.iterdir()} == {".set_aside", "s_other"}


@pytest.mark.parametrize("step", range(9))
def test_an_exchange_cut_off_at_any_step_is_seen_and_resumed(store, tmp_path, monkeypatch, step):
    calls = count()

    def cut_off(operation):
        def run(path, *arguments, **options):
            if not path.name.startswith(".") and next(calls) == step:
                raise KeyboardInterrupt
            return operation(path, *arguments, **options)

        return run

    warnings.simplefilter("ignore", DataWarning)
    with monkeypatch.context() as patch:
        for name in ("unlink", "rename", "replace"):
            patch.setattr(Path, name, cut_off(getattr(Path, name)))
        with pytest.raises(KeyboardInterrupt):
            put(store, kept="new", added="new")
    assert not store.holds({})
    put(store, kept="newest")
    assert texts(tmp_path, "s_*") == {"s_kept": "newest", "s_other": "none of its business"}
    assert texts(tmp_path, ".set_aside/*/*") == {"s_edited": "mine", "s_added": "mine too"}


def test_a_record_owns_nothing_outside_its_folder(tmp_path):
    (tmp_path / "theirs").write_text("")
    (folder := tmp_path / "out").mkdir()
    outputs = dict.fromkeys(("../theirs", str(tmp_path / "theirs"), ".."), sha256().hexdigest())
    write_json(folder / "s_set.json", {"outputs": outputs})
    Store(Place(folder, "s"), "set").remove()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["out", "theirs"]


def test_a_raw_dataset_is_refused_and_its_derivatives_are_not(tmp_path):
    write_json(tmp_path / "dataset_description.json", {"Name": "raw"})
    for folder in ("", "sub-1", "sub-1/dwi", "sub-1/ses-a/dwi"):
        with pytest.raises(InputError, match="raw dataset"):
            check_not_raw(tmp_path / folder)
        check_not_raw(tmp_path / "derivatives/ours" / folder)


def test_one_holder_of_a_lock_at_a_time_though_each_removes_the_file(tmp_path):
    total = [0]

    def add_one(_):
        with locked(tmp_path / "lock"):
            seen = total[0]
            time.sleep(0.0005)
            total[0] = seen + 1

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(add_one, range(200)))
    assert total == [200]
    assert not list(tmp_path.iterdir())
