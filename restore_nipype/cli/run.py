"""``restore-nipype run``."""

from argparse import Namespace

from restore_nipype.cli.common import execution_from, process_one, template_from
from restore_nipype.interfaces._preflight import check_scan
from restore_nipype.io.result_set import ResultSet
from restore_nipype.io.scan_files import find_scan_files, output_prefix
from restore_nipype.workflows.graph import Scan
from restore_nipype.workflows.settings import sigma_map


def main(options: Namespace) -> int:
    template, execution = template_from(options), execution_from(options)
    files = find_scan_files(
        options.dwi, options.bval, options.bvec, options.mask, sigma_map(template.settings)
    )
    check_scan(files, template.settings)
    scan = Scan(files, ResultSet(options.output_dir, output_prefix(files.dwi)))
    return 1 if process_one(scan, template, execution, options).error else 0
