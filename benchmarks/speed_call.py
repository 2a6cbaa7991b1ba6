"""The processes that speed.py starts for one function or interface. Each prints its answer as JSON."""

import json
import os
import sys
import time
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np

THREADS = 2


def recorded(*work_folders):
    """Return the inputs with which each public interface first ran in these folders."""
    from nipype.pipeline.engine.utils import load_resultfile

    from restore_nipype import interfaces

    paths = [path for folder in work_folders for path in Path(folder).glob("*/*/result_*.pklz")]
    found = {}
    for result in map(load_resultfile, sorted(paths, key=lambda path: path.stat().st_mtime)):
        if "in_image" not in result.inputs:  # a scan is registered more often than an atlas
            found.setdefault(result.interface.__name__, result.inputs)
    found["RegionTable"] = found["UnbiasedFA"] = found["MeasureScan"]  # which runs them in a study
    inputs = {}
    for name in found.keys() & set(interfaces.__all__):
        taken = getattr(interfaces, name)().inputs.copyable_trait_names()
        own = found[name].keys() & set(taken) - {"algorithm_version", "output_dir"}
        inputs[name] = {key: found[name][key] for key in own}
    return {name: inputs.get(name) for name in interfaces.__all__}


def interface(name, inputs):
    """Return the seconds of one run, in the current folder."""
    from restore_nipype import interfaces

    stage = getattr(interfaces, name)(**json.loads(Path(inputs).read_text()) | {"num_threads": THREADS})
    if name == "GroupTest":  # a test that is stored would not be made again
        stage.inputs.name = f"timed{os.getpid()}"
    start = time.perf_counter()
    stage.run()
    return time.perf_counter() - start


def function(name, dwi, bval, bvec, mask):
    """Return the seconds of one call, on arrays in memory."""
    import restore_nipype

    call, data = getattr(restore_nipype, name), np.asarray(nib.load(dwi, mmap=False).dataobj)
    tables, brain = (np.loadtxt(bval), np.loadtxt(bvec).T), nib.load(mask).get_fdata() > 0
    start = time.perf_counter()
    call(data, *tables, mask=brain, n_threads=THREADS)
    return time.perf_counter() - start


def thinned(mask, target, count):
    """Write a mask with about so many of another's voxels, and return their share."""
    image = nib.load(mask)
    voxels = np.flatnonzero(values := image.get_fdata())
    kept = np.zeros(values.size, np.uint8)
    kept[voxels[:: max(len(voxels) // int(count), 1)]] = 1
    nib.Nifti1Image(kept.reshape(values.shape), image.affine).to_filename(target)
    return int(kept.sum()) / len(voxels)


def dipy_motion(dwi):
    """Return the seconds in which DIPY would register all volumes to the first, judged by the last."""
    from dipy.align import affine_registration

    image, start = nib.load(dwi), time.perf_counter()
    moving, static = (nib.Nifti1Image(image.dataobj[..., n], image.affine) for n in (-1, 0))
    affine_registration(moving, static, pipeline=["center_of_mass", "translation", "rigid", "affine"])
    return (time.perf_counter() - start) * (image.shape[3] - 1)


if __name__ == "__main__":
    os.environ["NIPYPE_NO_ET"] = "1"
    warnings.simplefilter("ignore")
    calls = {each.__name__: each for each in (recorded, interface, function, thinned, dipy_motion)}
    print(f"\n{json.dumps(calls[sys.argv[1]](*sys.argv[2:]), default=str)}")
