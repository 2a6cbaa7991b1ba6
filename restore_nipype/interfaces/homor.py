"""The stage that finds and repairs outliers at high b."""

from dataclasses import asdict, replace
from pathlib import Path

from nipype.interfaces.base import File

from restore_nipype.core.outliers.homor import reject_outliers
from restore_nipype.interfaces.framework.base import Facts, SeriesOutputs, Stage
from restore_nipype.interfaces.framework.voxelwise import RejectionInputs, outlier_share
from restore_nipype.io.files import naming
from restore_nipype.io.results.facts import HomorFacts
from restore_nipype.io.results.records import StageRecord


class _Outputs(SeriesOutputs):
    dwi_file = File(exists=True, desc="the series with the harmonic fit in place of each outlier")
    outliers_file = File(exists=True, desc="4-D mask of the measurements rejected, here or earlier")
    weights_file = File(exists=True, desc="the weights given, or ones, with 0 where a value was replaced")
    orp_file = File(exists=True, desc="outliers found here, over the directions less 15 for each shell")


class Homor(Stage):
    """Find and repair outliers with spherical harmonics, which crossing fibres do not mislead.

    Each shell is judged alone and needs 20 directions.

    Example::

        Homor(in_file="dwi.nii.gz", in_mask="mask.nii.gz").run().outputs.dwi_file
    """

    input_spec = RejectionInputs
    output_spec = _Outputs
    _algorithm_version = 3

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        return (
            "Outliers were found shell by shell with HOMOR (Pannek et al.), as residuals from a spherical "
            f"harmonic fit beyond {record.settings['threshold']:g} standard deviations of the noise."
        )

    def _execute(self, folder: Path) -> Facts:
        series = self._read_series()
        scan, sigma, earlier = series.measurements(), series.sigma(), series.outliers()
        with naming(series.path):
            sizes = series.grid.voxel_sizes
            result = reject_outliers(scan, sigma, sizes, self.inputs.threshold, self.inputs.num_threads)
        weights = series.weights_without(result.outliers)
        outliers = result.outliers if earlier is None else result.outliers | earlier
        corrected = replace(series, data=result.corrected)
        self._write_series(folder, corrected, weights=weights, outliers=outliers, orp=result.orp)
        return {"rejected_share": outlier_share(result.outliers, scan.mask), **asdict(HomorFacts(True))}
