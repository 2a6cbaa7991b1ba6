"""``restore-nipype compile``."""

from argparse import Namespace

from restore_nipype.cli.first_run import compiling
from restore_nipype.core.errors import InputError
from restore_nipype.core.kernel_cache import cache_folders, writable_folder


def main(options: Namespace) -> int:
    if not (folder := writable_folder()):
        raise InputError(
            f"The kernels could not be kept, as none of {', '.join(map(str, cache_folders()))} can be "
            "written to. Set NUMBA_CACHE_DIR to a folder that can."
        )
    print("Compiling the numerical code, for up to a minute.", flush=True)
    with compiling("motion") as motion, compiling("fit", "options") as fit:
        for process in (motion, fit):
            errors = process.communicate()[1]
            if process.returncode:
                raise OSError(f"Compiling failed:\n{errors}")
    print(f"The kernels are ready. What was compiled is kept in {folder}")
    return 0
