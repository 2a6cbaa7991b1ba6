"""The settings that describe an acquisition where its sidecar does not."""

from nipype.interfaces.base import traits

from restore_nipype.core.acquisition.slice_timing import ORDERS
from restore_nipype.interfaces.framework.base import SeriesInputs, StageInputs
from restore_nipype.io.reading.protocol import AXES, DIRECTIONS


class AcquisitionSettings(StageInputs):
    phase_encoding_axis = traits.Enum(
        "auto", *AXES, usedefault=True, desc="auto: from the sidecar, else inferred from the distortions"
    )
    phase_encoding_direction = traits.List(
        traits.Enum(*DIRECTIONS),
        usedefault=True,
        desc="with its polarity, for each run or for all, along the first run's axes; none: from the sidecar",
    )
    total_readout_time = traits.Range(
        low=0.0, high=1.0, value=0.0, usedefault=True, desc="in seconds; 0: from the sidecar"
    )
    slice_axis = traits.Enum(
        "auto", *AXES, usedefault=True, desc="auto: from the sidecar or header, else inferred from the images"
    )
    slice_order = traits.Enum(
        "auto",
        *ORDERS,
        usedefault=True,
        desc="auto: from SliceTiming, else inferred from the motion; interleaved begins with slice 0",
    )
    multiband = traits.Range(
        low=0, value=0, usedefault=True, desc="slices acquired at once; 0: from the sidecar"
    )
    matrix = traits.Enum(
        "auto",
        "stored",
        usedefault=True,
        desc="auto: correct zero-filled images at the matrix that was acquired; stored: on all their voxels",
    )


class AcquisitionInputs(SeriesInputs, AcquisitionSettings):
    pass
