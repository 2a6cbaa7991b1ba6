"""``restore-nipype demo``."""

from argparse import Namespace
from importlib import import_module

from restore_nipype.cli import run
from restore_nipype.cli.common import execution_from, template_from
from restore_nipype.cli.first_run import compiling_ahead
from restore_nipype.core.simulation import DEMO, anatomical_image, reversed_b0, simulate
from restore_nipype.interfaces.framework.preflight import corrects_susceptibility, requires_anatomy
from restore_nipype.io.results.provenance import Settings
from restore_nipype.io.simulation import write_anatomical, write_simulation


def main(options: Namespace) -> int:
    if options.study:
        return import_module("restore_nipype.cli.demo_study").main(options)  # slow to import
    template = template_from(options)  # bad options are refused before anything is written
    execution = execution_from(options)
    with compiling_ahead(template.settings, execution):
        return _simulate_and_run(options, template.settings, execution.nprocs)


def _simulate_and_run(options: Namespace, settings: Settings, n_threads: int) -> int:
    dwi = options.output_dir / "input" / "demo_dwi.nii.gz"
    dwi.parent.mkdir(parents=True, exist_ok=True)
    write_simulation(dwi, simulate(DEMO, n_threads=n_threads))
    fieldmaps = []
    if corrects_susceptibility(settings):
        fieldmaps.append(write_simulation(dwi.with_name("demo_epi.nii.gz"), reversed_b0(DEMO)).dwi)
    anat = None
    if requires_anatomy(settings):
        anat = write_anatomical(dwi.with_name("demo_T2w.nii.gz"), anatomical_image(DEMO))
    if not options.quiet:
        print(f"Simulated a scan of a moving head, with distortion: {dwi}")
    return run.main(
        Namespace(
            **vars(options),
            dwi=[dwi],
            fieldmap=fieldmaps,
            bval=None,
            bvec=None,
            mask=None,
            prefix=None,
            anat=anat,
        )
    )
