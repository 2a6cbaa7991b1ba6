"""The stage that builds a template from a study's own scans."""

import pickle
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nipype.interfaces.base import File, InputMultiObject

from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.population.atlas import align_image
from restore_nipype.core.population.brain import Brain
from restore_nipype.core.population.selection import MOST_SCANS, Candidate, spanning
from restore_nipype.core.population.template import Built, Reader, build_template, mean_brain
from restore_nipype.interfaces.framework.base import Facts, InputFile, Stage, StageOutputs
from restore_nipype.interfaces.register_to_template import AgreementInputs
from restore_nipype.io.digests import sha256
from restore_nipype.io.reading.brains import read_brain, read_contrast, read_grid
from restore_nipype.io.results.records import StageRecord

_REFERENCE = "reference"


class _Inputs(AgreementInputs):
    in_tensors = InputMultiObject(InputFile(), mandatory=True, desc="each scan's tensors, as from RestoreFit")
    in_s0s = InputMultiObject(
        InputFile(), mandatory=True, desc="each scan's fitted b=0 signal, in that order"
    )
    in_reference = InputFile(
        desc="a brain of any contrast, or tensors; the template is made in its space and on its grid"
    )


class _Outputs(StageOutputs):
    template_file = File(exists=True, desc="the mean tensor, in FSL's layout (mm²/s)")
    template_s0_file = File(exists=True, desc="the mean b=0 signal, each scan's over its median in the brain")
    template_fa_file = File(exists=True, desc="FA of the mean tensor")
    template_md_file = File(exists=True, desc="MD of the mean tensor (mm²/s)")
    template_mask_file = File(exists=True, desc="where at least half of the scans in view have a tensor")


class PopulationTemplate(Stage):
    """Build an unbiased template from scans of any size and pose. Their order does not matter.

    Of more than 40, it takes 40 that span the range of brain volumes. One that cannot be registered, or has
    far wider ventricles than others, is left out with a warning.
    Register every scan to the result with `RegisterToTemplate`.

    Example::

        PopulationTemplate(in_tensors=tensor_files, in_s0s=s0_files).run().outputs.template_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 5

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        count = len(record.facts["used"])
        text = (
            f"An unbiased template was built from {count} scan{'s' * (count != 1)} by iterated affine and "
            "diffeomorphic registration to their mean (Guimond et al., 2000)"
        )
        return text + (", and was registered to a reference image." if record.facts["reference"] else ".")

    def _execute(self, folder: Path) -> Facts:
        tensors, signals = (self.inputs.given_files(name) for name in ("in_tensors", "in_s0s"))
        if len(tensors) != len(signals) or not tensors:
            raise InputError(
                f"in_tensors has {len(tensors)} files and in_s0s has {len(signals)}. Give one of each for "
                "every scan."
            )
        readers: list[Reader] = [partial(read_brain, *pair) for pair in zip(tensors, signals, strict=True)]
        # Sums depend on their order in the last digits, so the files' content sets it.
        used = sorted(range(len(readers)), key=lambda n: (sha256(tensors[n]), sha256(signals[n])))
        if len(used) > MOST_SCANS:
            sizes = [Candidate(str(place), "", _volume(readers[n]()), 0) for place, n in enumerate(used)]
            used = [used[place] for place in sorted(map(int, spanning(sizes)))]
        with TemporaryDirectory(dir=folder) as scratch:

            def unpack(n: int) -> None:
                readers[n] = _unpacked(readers[n], Path(scratch, f"{n}.pickle"))

            thread_map(unpack, used, self.inputs.num_threads)
            return self._build(folder, tensors, readers, used)

    def _build(self, folder: Path, tensors: list[Path], readers: list[Reader], used: list[int]) -> Facts:
        faults: dict[int, str] = {}
        while True:  # a scan that is left out must leave no trace, not even in the grid
            built = build_template(
                [readers[n] for n in used], self.inputs.min_agreement, self.inputs.num_threads
            )
            if not any(built.faults):
                break
            faults |= {n: fault for n, fault in zip(used, built.faults, strict=True) if fault}
            used = [n for n in used if n not in faults]
        for number, fault in faults.items():
            warn(f"{tensors[number].name} is left out of the template: {fault}.")
        reference = self._optional("in_reference")
        template = self._moved(built, [readers[n] for n in used], reference) if reference else built.template
        maps = TensorMaps(template.tensor)
        images = {"": template.tensor, "_s0": template.s0, "_fa": maps.fa, "_md": maps.md}
        for ending, image in (images | {"_mask": template.mask}).items():
            self._write(folder, f"template{ending}", image, template.grid)
        return {
            "used": sorted(used),
            "left_out": {str(number): fault for number, fault in sorted(faults.items())},
            "reference": bool(reference),
        }

    def _moved(self, built: Built, readers: list[Reader], reference: str) -> Brain:
        """Average the scans again, in the reference's space, so that each is still interpolated once."""
        found = align_image(built.template, read_contrast(reference, _REFERENCE))
        if fault := found.fault(self.inputs.min_agreement):
            raise InputError(
                f"{reference}: it cannot be registered to the study's scans: {fault}. Give an image of a "
                "whole brain of about their age."
            )
        transforms = [found.flow.inverse.then(each.flow) for each in built.alignments]
        grid = read_grid(reference, _REFERENCE)
        return mean_brain(readers, transforms, built.faults, grid, self.inputs.num_threads)


def _unpacked(read: Reader, path: Path) -> Reader:
    """A brain is read in every round, and its own files would be unpacked and checked each time."""
    with path.open("wb") as stream:
        pickle.dump(read(), stream, pickle.HIGHEST_PROTOCOL)  # which copies no array

    def load() -> Brain:
        with path.open("rb") as stream:
            return pickle.load(stream)

    return load


def _volume(brain: Brain) -> float:
    return float(np.count_nonzero(brain.mask) * brain.grid.voxel_sizes.prod())
