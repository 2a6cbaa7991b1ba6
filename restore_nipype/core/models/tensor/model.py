"""The diffusion tensor's maps."""

from restore_nipype.core.fit.options import FitOptions
from restore_nipype.core.models.model import DIFFUSIVITY, Map, Model, Orientation
from restore_nipype.core.models.tensor.fit import fit_measurements
from restore_nipype.core.models.tensor.metrics import TensorMaps

_SCALARS = Orientation("scalar")
_FA = Map("fa", "Fractional anisotropy")
_MD = Map("md", "Mean diffusivity", DIFFUSIVITY)
_AD = Map("ad", "Axial diffusivity", DIFFUSIVITY)
_RD = Map("rd", "Radial diffusivity", DIFFUSIVITY)


def _tensor(tool: str, description: str, orientation: Orientation) -> Map:
    return Map(f"{tool}_tensor".lstrip("_"), description, DIFFUSIVITY, "diffusivity", tool, orientation)


TENSOR = Model(
    name="tensor",
    description="Diffusion tensor",
    estimates=(
        _tensor("", "Diffusion tensor", Orientation("tensor", "bvec", "xx xy xz yy yz zz")),
        Map("s0", "Fitted signal at b=0", "arbitrary"),
        _FA.sd("Standard deviation of FA"),
        _MD.sd("Standard deviation of the mean diffusivity"),
        _AD.sd("Standard deviation of the axial diffusivity"),
        _RD.sd("Standard deviation of the radial diffusivity"),
        Map(
            "cone", "Half-angle of the 95% cone of the principal direction", "degree", "v1", "cone", _SCALARS
        ),
    ),
    derived=(
        _FA,
        _MD,
        _AD,
        _RD,
        Map("trace", "Trace of the tensor", DIFFUSIVITY),
        Map("mode", "Mode of anisotropy, from -1 (planar) to 1 (linear)"),
        Map("evals", "Eigenvalues, largest first", DIFFUSIVITY, orientation=_SCALARS),
        Map("v1", "Principal eigenvector", orientation=Orientation("unit3vector")),
        Map("colorfa", "Absolute principal eigenvector times FA", orientation=Orientation("dec")),
    ),
    judgements=(
        Map("chi2", "Reduced chi-square of the measurements that were kept"),
        Map("nmsr", "Normalised mean square residual (Morris et al.)"),
        Map("orp", "Outlier rejection probability: outliers over spare directions"),
        Map("sigma", "Standard deviation of the noise", "arbitrary"),
        Map("status", "What happened in each voxel's fit, as a sum of flags"),
    ),
    exports=(
        _tensor(
            "mrtrix", "Diffusion tensor for MRtrix", Orientation("tensor", "scanner", "xx yy zz xy xz yz")
        ),
        Map(
            "mrtrix_v1",
            "Principal eigenvector for MRtrix",
            param="v1",
            desc="mrtrix",
            orientation=Orientation("unit3vector", "scanner"),
        ),
        _tensor(
            "itk", "Diffusion tensor for ITK and ANTs", Orientation("tensor", "voxel", "xx xy yy xz yz zz", 4)
        ),
    ),
    measures=("fa", "md", "ad", "rd"),
    in_common_space=("tensor", "s0", "fa", "md", "ad", "rd", "v1", "orp"),
    options=FitOptions,
    fit=fit_measurements,
    derive=TensorMaps,
    prefix="",
)
