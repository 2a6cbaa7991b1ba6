"""The tables of motion and outliers: a row for each volume, and a row for each acquired slice."""

_POSE_COLUMNS = {
    **{
        f"trans_{axis}": {
            "Description": f"Shift of the brain's centre along the scanner's {axis} axis (RAS+), from where it "
            "lay in the first b=0 volume",
            "Units": "mm",
        }
        for axis in "xyz"
    },
    **{
        f"rot_{axis}": {
            "Description": f"The {axis} component of the head's rotation vector, right-handed about the "
            "scanner's axes",
            "Units": "rad",
        }
        for axis in "xyz"
    },
}
CONFOUND_COLUMNS = {
    **_POSE_COLUMNS,
    "framewise_displacement": {
        "Description": "Sum of the absolute changes in pose since the volume before, with rotations taken on a "
        "sphere of 50 mm radius (Power et al. 2012)",
        "Units": "mm",
    },
    "within_volume_displacement": {
        "Description": "Root mean square distance of the brain's voxels from where the volume's mean pose puts "
        "them",
        "Units": "mm",
    },
    "outlier_share": {"Description": "Share of the brain's voxels that were replaced before resampling"},
    "dropped": {"Description": "1 where the volume was beyond repair and is left out of the fit"},
}
SLICE_COLUMNS = {
    "volume": {"Description": "Volume of the corrected series, from 0"},
    "slice": {"Description": "Slice as stored, from 0"},
    "outlier": {"Description": "1 where the whole slice was rejected and replaced"},
    "score": {"Description": "Standard deviations by which the slice is darker than predicted"},
    "gain": {"Description": "The slice's signal over its prediction"},
    "brain_voxels": {"Description": "Voxels of the slice that lie in the brain"},
    "outlier_share": {"Description": "Share of those voxels that were replaced"},
    "time_rank": {"Description": "When in its volume the slice was acquired, from 0; multiband slices share one"},
    **_POSE_COLUMNS,
}
