"""Transforms, resampling and ITK's files, against SimpleITK and known geometry."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from restore_nipype.core.errors import InputError
from restore_nipype.core.spatial.frames import bvec_to_world
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.resample import resample
from restore_nipype.core.spatial.rigid import rigid_matrices
from restore_nipype.core.spatial.tensors import from_matrix, to_matrix
from restore_nipype.core.spatial.transform import Affine, DisplacementField
from restore_nipype.io.reading.images import write_image
from restore_nipype.io.results.itk import (
    itk_affine,
    read_itk_affine,
    read_itk_field,
    write_itk_affine,
    write_itk_field,
)

LPS = np.array([-1, -1, 1])


def rigid(rng, radians=0.3):
    return rigid_matrices(rng.normal(size=6) * np.repeat([2, radians], 3), np.zeros(3))


def any_grid(rng, space, shape=(20, 22, 18)):
    """Return an oblique grid about the origin, in any storage order."""
    order = np.eye(4)
    order[:3, :3] = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3)
    return Grid(shape, rigid(rng) @ order @ Grid.centred(shape, rng.uniform(2, 3, 3)).affine, space)


def warp(rng, grid, target):
    """Return a smooth field of about a voxel on top of a large rotation."""
    waves = 2 * np.sin(grid.points() @ rng.normal(0, 0.06, (3, 3))).reshape(*grid.shape, 3)
    whole = DisplacementField(waves, grid, "bent").then(Affine(rigid(rng, 0.8), "bent", target))
    return DisplacementField.of(whole, grid)


@pytest.mark.parametrize("seed", range(4))
def test_a_chain_knows_its_inverse_and_its_jacobian(seed):
    rng = np.random.default_rng(seed)
    chain = Affine(rigid(rng) @ np.diag([1.1, 0.9, 1, 1]), "a", "b").then(warp(rng, any_grid(rng, "b"), "c"))
    points = rng.uniform(-7, 7, (200, 3))
    assert (chain.inverse.source, chain.inverse.target) == ("c", "a")
    assert chain.inverse(chain(points)) == pytest.approx(points, abs=1e-3)
    slopes = np.stack([chain(points + step) - chain(points - step) for step in np.eye(3)], 2) / 2
    assert chain.jacobian(points) == pytest.approx(slopes, abs=0.02)
    product = chain.inverse.jacobian(chain(points)) @ chain.jacobian(points)
    assert product == pytest.approx(np.broadcast_to(np.eye(3), product.shape), abs=1e-3)


def test_a_transform_cannot_be_applied_the_wrong_way_round():
    rng = np.random.default_rng(0)
    scan, anatomy = any_grid(rng, "dwi"), any_grid(rng, "T2w")
    to_anatomy = Affine(rigid(rng), "dwi", "T2w")
    with pytest.raises(ValueError, match="'T2w', where 'dwi' is needed"):
        resample(Image(np.ones(scan.shape), scan), to_anatomy, anatomy)
    for later in (to_anatomy, warp(rng, scan, "T2w")):
        with pytest.raises(ValueError, match="later transform"):
            to_anatomy.then(later)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["affine", "field"])
def test_itk_puts_an_image_where_we_do(tmp_path, form, seed):
    rng = np.random.default_rng(seed)
    scan, study = any_grid(rng, "dwi"), any_grid(rng, "study", (17, 19, 21))
    image = Image(ndimage.gaussian_filter(rng.normal(size=scan.shape), 1).astype("f4"), scan)
    if form == "affine":
        transform = Affine(rigid(rng) @ np.diag([1.1, 0.9, 1, 1]), "study", "dwi")
        theirs = sitk.ReadTransform(write_itk_affine(tmp_path / "xfm.txt", transform))
    else:
        transform = warp(rng, study, "dwi")
        path = write_itk_field(tmp_path / "xfm.nii.gz", transform)
        theirs = sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
    moving = sitk.ReadImage(write_image(tmp_path / "moving.nii", *image))
    fixed = sitk.ReadImage(write_image(tmp_path / "fixed.nii", np.zeros(study.shape, "f4"), study))
    expected = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, theirs, sitk.sitkLinear)).T
    assert expected.std() > 0.05
    assert resample(image, transform, study, "linear").data == pytest.approx(expected, abs=1e-4)


def test_what_itk_wrote_maps_points_as_itk_does(tmp_path):
    rng = np.random.default_rng(0)
    affine = sitk.AffineTransform((np.eye(3) + rng.normal(0, 0.1, (3, 3))).ravel(), (1, -2, 3), (9, 4, -6))
    sitk.WriteTransform(affine, tmp_path / "xfm.txt")
    vectors = sitk.GetImageFromArray(rng.normal(size=(6, 7, 8, 3)))
    vectors.SetOrigin((-8, -5, -7))
    vectors.SetSpacing((2, 1.5, 3))
    sitk.WriteImage(vectors, tmp_path / "xfm.nii.gz")
    points = rng.uniform(-10, 10, (100, 3))
    for ours, theirs in (
        (read_itk_affine(tmp_path / "xfm.txt", "a", "b"), affine),
        (read_itk_field(tmp_path / "xfm.nii.gz", "a", "b"), sitk.DisplacementFieldTransform(vectors)),
    ):
        expected = np.array([theirs.TransformPoint(point * LPS) for point in points]) * LPS
        assert ours(points) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["0GenericAffine.mat", "rigid.tfm", "caf\udce9.TXT"])
def test_any_linear_transform_of_itks_is_read(tmp_path, name):
    theirs = sitk.Euler3DTransform((9, 4, -6), 0.1, -0.3, 0.2, (1, -2, 3))
    sitk.WriteTransform(theirs, written := tmp_path / f"xfm{name[-4:].lower()}")
    points = np.random.default_rng(0).uniform(-90, 90, (9, 3))
    expected = np.array([theirs.TransformPoint(point * LPS) for point in points]) * LPS
    assert read_itk_affine(written.rename(tmp_path / name), "a", "b")(points) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("qform_code", "sform_code", "shear", "takes_qform"),
    [(1, 1, 0, False), (1, 2, 0, True), (0, 2, 0, False), (1, 1, 1e-3, True), (0, 2, 1e-3, False)],
)
def test_itk_chooses_between_the_two_forms(qform_code, sform_code, shear, takes_qform):
    grid, apart = any_grid(np.random.default_rng(0), "a"), nib.affines.from_matvec(np.eye(3), (7, 0, 0))
    to_qform = apart if qform_code else None
    header = grid.header._replace(qform_code=qform_code, sform_code=sform_code, to_qform=to_qform)
    placed = itk_affine(Grid(grid.shape, grid.affine @ (np.eye(4) + np.diag([shear, 0, 0], 1)), "a", header))
    assert placed == pytest.approx(apart @ grid.affine if takes_qform else grid.affine, abs=0.01)


def test_other_kinds_of_transform_are_refused_by_name(tmp_path):
    sitk.WriteTransform(sitk.BSplineTransform(3), tmp_path / "spline.txt")
    one = write_itk_affine(tmp_path / "one.txt", Affine(np.eye(4), "a", "b")).read_text()
    (tmp_path / "two.txt").write_text(one * 2)
    (tmp_path / "cut.txt").write_text(one.partition("Parameters")[0])
    (tmp_path / "flat.txt").write_text(one.replace("Parameters: 1", "Parameters: 0"))
    sitk.WriteTransform(sitk.AffineTransform(2), tmp_path / "plane.txt")
    np.savetxt(tmp_path / "flirt.mat", np.eye(4))
    for name in ("spline.txt", "two.txt", "cut.txt", "flat.txt", "plane.txt", "flirt.mat"):
        with pytest.raises(InputError, match=f"{name}: .*(not one affine|no 3-D transform)"):
            read_itk_affine(tmp_path / name, "a", "b")
    nib.save(nib.Nifti1Image(np.zeros((4, 4, 4, 3), "f4"), np.eye(4)), tmp_path / "fsl.nii")
    with pytest.raises(InputError, match=r"fsl\.nii.*not a displacement field"):
        read_itk_field(tmp_path / "fsl.nii", "a", "b")


def test_cubic_resampling_matches_scipy():
    rng = np.random.default_rng(0)
    source, grid = any_grid(rng, "dwi"), any_grid(rng, "T2w", (5, 5, 5))
    data, transform = rng.normal(size=(*source.shape, 2)), Affine(rigid(rng), "T2w", "dwi")
    matrix = np.linalg.inv(source.affine) @ transform.matrix @ grid.affine
    expected = ndimage.affine_transform(data[..., 1], matrix, output_shape=grid.shape, mode="nearest")
    assert resample(Image(data, source), transform, grid).data[..., 1] == pytest.approx(expected, abs=2e-3)


def test_labels_keep_their_values_and_their_borders():
    rng = np.random.default_rng(0)
    source, grid = any_grid(rng, "atlas"), any_grid(rng, "dwi", (9, 9, 9))
    transform, names = Affine(rigid(rng), "dwi", "atlas"), np.array([7, 2**25 + 1, 3, 1000])

    def quadrants(points):
        return names[(points[:, :2] > 0) @ [1, 2]]

    labels = Image(quadrants(source.points()).reshape(source.shape), source)
    found, points = resample(labels, transform, grid, "labels").data.ravel(), transform(grid.points())
    clear = (np.abs(points[:, :2]) > source.voxel_sizes.max() / 2).all(1)
    assert set(found) == set(names)
    assert (found == quadrants(points))[clear].all()


@pytest.mark.parametrize("seed", range(4))
def test_tensors_turn_with_the_head_in_any_storage_order_and_keep_their_size_at_the_edge(seed):
    rng = np.random.default_rng(seed)
    source, grid, pose = any_grid(rng, "dwi"), any_grid(rng, "study"), rigid(rng, 0.6)
    fibre = np.array([0.6, 0, 0.8])  # in the scanner
    stored = bvec_to_world(source.affine).T @ fibre
    brain = np.linalg.norm(source.points(), axis=1).reshape(source.shape) < 14
    tensors = brain[..., None] * from_matrix(np.eye(3) + 2 * np.outer(stored, stored))
    scaled = Affine(pose @ np.diag([1.3, 0.8, 1, 1]), "study", "dwi")
    found = resample(Image(tensors, source), scaled, grid, "tensors").data
    values, vectors = np.linalg.eigh(to_matrix(found[found.any(-1)]))
    assert values == pytest.approx(np.broadcast_to([1, 1, 3], values.shape), abs=1e-4)
    in_scanner = vectors[:, :, 2] @ (pose[:3, :3] @ bvec_to_world(grid.affine)).T
    assert np.abs(in_scanner @ fibre) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("name", ["0GenericAffine.mat", "affine.txt"])
def test_a_transform_that_is_cut_anywhere_is_refused(tmp_path, name):
    theirs = sitk.AffineTransform([1, 0.1, 0, -0.1, 1, 0, 0, 0, 1], [2, -3, 1], [5, 5, 55.5])
    sitk.WriteTransform(theirs, path := tmp_path / name)
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=name):
            read_itk_affine(path, "a", "b")
