from restore_nipype.io.simulation import write_simulation


def test_scans_are_repeated_side_by_side_each_with_its_own_settings(cli, still_scan, tmp_path):
    raw, results, again = (tmp_path / name for name in ("raw", "results", "again"))
    files = [write_simulation(raw / f"sub-{n}/dwi/sub-{n}_dwi.nii", still_scan) for n in range(4)]
    common = "bids", raw, results, "participant", "--template", "fit-only", "--participant-label"
    assert cli(*common, 0, 1, 2).status == 0
    assert cli(*common, 3, "--set", "fit.method=ols").status == 0
    files[1].bval.write_text(files[1].bval.read_text() + "\n")

    done = cli("rerun", results, "-o", again, "--nprocs", 2)

    assert done.status == 2
    assert "sub-1 was not repeated" in done.err
    assert done.err.strip().endswith("could not be repeated: sub-1")
    fa = {
        (folder, n): (folder / f"sub-{n}/dwi/sub-{n}_model-tensor_param-fa_dwimap.nii.gz").read_bytes()
        for folder in (results, again)
        for n in (0, 2, 3)
    }
    assert all(fa[again, n] == fa[results, n] for n in (0, 2, 3))
    assert fa[again, 3] != fa[again, 0]
