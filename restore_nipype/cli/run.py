"""``restore-nipype run``."""

from argparse import Namespace

from restore_nipype.cli.common import execution_from, process_one, template_from
from restore_nipype.cli.display import Display
from restore_nipype.interfaces.framework.preflight import (
    WITH_NAMED_ANATOMY,
    check_scan,
    corrects_susceptibility,
    requires_anatomy,
)
from restore_nipype.io.dicom.recognise import refuse_dicom
from restore_nipype.io.reading.manifest import default_prefix
from restore_nipype.io.reading.scan_files import find_field_files, find_runs, scan_files
from restore_nipype.io.results.result_set import ResultSet, check_prefix
from restore_nipype.workflows.settings import sigma_map
from restore_nipype.workflows.study import ScanJob


def main(options: Namespace) -> int:
    template, display = template_from(options), Display(options)
    execution_from(options)  # bad options are refused before anything is read
    refuse_dicom([*options.dwi, *options.fieldmap, options.anat])
    prefix = default_prefix(*options.dwi) if options.prefix is None else options.prefix
    check_prefix(prefix)
    last = slice(-1 if len(options.dwi) == 1 else None, None)  # for one series, a repeated flag overrides
    runs = find_runs(options.dwi, bval=(options.bval or [])[last], bvec=(options.bvec or [])[last])
    fieldmaps = find_field_files(options.fieldmap)
    if fieldmaps and not corrects_susceptibility(template.settings):
        display.warn(f"{fieldmaps[0].image} is not used: these settings do not correct susceptibility.")
        fieldmaps = []
    files = scan_files(runs, options.mask, sigma_map(template.settings), fieldmaps, anatomical=options.anat)
    check_scan(files, template.settings)
    if options.anat:
        template = template.changed(WITH_NAMED_ANATOMY)
    elif requires_anatomy(template.settings):
        display.warn("anatomical.required is set, but no image was given with --anat, so none is used.")
    scan = ScanJob(files, ResultSet(options.output_dir, prefix))
    return 1 if process_one(scan, template, options).error else 0
