import re
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from restore_nipype import InputError
from restore_nipype.cli import main
from restore_nipype.workflows.settings import schema
from restore_nipype.workflows.stages import entries_for
from restore_nipype.workflows.templates import BUILT_IN_NAMES, load_template, parse_assignment

KEYS = [setting.key for section in schema().values() for setting in section.values()]


@pytest.fixture
def load(tmp_path):
    def load_text(text, encoding="utf-8"):
        (tmp_path / "lab.toml").write_bytes(text.encode(encoding))
        return load_template(tmp_path / "lab.toml")

    return load_text


ALL = "EstimateFieldmap MotionEddyCorrection RegisterAnatomical SliceRegistration ReplaceOutliers ResampleDWI"


@pytest.mark.parametrize(
    ("name", "correction", "method"),
    [
        ("default", ALL, "restore"),
        ("preterm", ALL, "restore"),
        ("high-b", ALL, "nlls"),
        ("fit-only", "", "restore"),
        ("morris-0", "", "nlls"),
        ("morris-1", "SliceRegistration MotionEddyCorrection ResampleDWI", "restore"),
        ("morris-2", "SliceRegistration MotionEddyCorrection ReplaceOutliers ResampleDWI", "nlls"),
    ],
)
def test_built_in_templates_have_their_stages(name, correction, method):
    chosen = load_template(name).settings
    stages = [entry.name for entry in entries_for(chosen)]
    assert stages[2 : stages.index("BrainMask")] == correction.split()
    assert ("Denoise" in stages) == (name == "preterm")
    assert chosen["fit"]["method"] == method
    assert ("Homor" in stages) == (name == "high-b")


@pytest.mark.parametrize("name", BUILT_IN_NAMES)
def test_a_printed_template_explains_every_setting_and_loads_again(name, load, capsys):
    assert main(["templates", name]) == 0
    text = capsys.readouterr().out
    assert len(re.findall(r"^# .+\n#   takes .+\n\w+ = ", text, re.MULTILINE)) == len(KEYS)
    assert load(text).settings == load_template(name).settings
    assert tomllib.loads(text)["format_version"] == 3


def test_the_list_names_every_template(capsys):
    assert main(["templates"]) == 0
    assert tuple(line.split()[0] for line in capsys.readouterr().out.splitlines()) == BUILT_IN_NAMES


def test_paths_start_at_the_file_that_holds_them(load, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/base.toml").write_text(
        'extends = "fit-only"\nnoise.sigma = "sigma.nii"\n[fit]\nmethod = "wls"\nmax_b = 1500'
    )
    chosen = load('extends = "site/base.toml"\n[fit]\nmethod = "gmm"').settings
    assert (chosen["fit"]["method"], chosen["fit"]["max_b"], chosen["motion"]["enabled"]) == (
        "gmm",
        1500,
        False,
    )
    assert chosen["noise"]["sigma"] == str(tmp_path / "site/sigma.nii")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_any_form_of_unicode_is_read(load, encoding):
    template = load('description = "Hôpital"\r\n[fit]\r\nmethod = "ols"\r\n', encoding)
    assert (template.description, template.settings["fit"]["method"]) == ("Hôpital", "ols")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[fit]\nmetod = "nlls"', "no setting fit.metod. Did you mean fit.method?"),
        ('[fitt]\nmethod = "nlls"', "Did you mean fit.method?"),
        ("[fit]\nsigma = 20", "Did you mean noise.sigma?"),
        ('[fit]\nmethod = "RESTOR"', "Did you mean restore?"),
        ('[noise]\nsigma = "residual"', "Did you mean residuals?"),
        ("[noise]\nsigma = 0", "a positive number"),
        ('[fit]\nmax_b = "atuo"', "Did you mean auto? It takes auto, or a number from 0"),
        ("[input]\nb0_threshold = -5", "auto, or a number from 0"),
        ("[fit]\nthreshold = -1", "a number above 0"),
        ("[fit]\nthreshold = nan", "a number above 0"),
        ("[fit]\nthreshold = true", "a number above 0"),
        ('[motion]\nenabled = "no"', "true or false"),
        ('[export]\ntensor_formats = ["mrtrix", "itkk"]', "Did you mean itk?"),
        ('extend = "preterm"', "Did you mean extends?"),
        ('extends = "pre-term"', "Did you mean preterm?"),
        ('extends = "lab.toml"', "leads back"),
        ("extends = 3", "text in quotes"),
        ('[fit]\nextends = "preterm"', "Move it above"),
        ("format_version = 99", "Upgrade"),
        ("[fit]\nmethod = nlls", "line 2"),
        ("", "empty"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_its_cure(load, text, words):
    with pytest.raises(InputError, match=rf"lab\.toml: .*{re.escape(words)}"):
        load(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("motion.refine=False", False),
        ("fit.max_b=1.5e3", 1500),
        ("fit.max_b=auto", "auto"),
        ("fit.max_b=0", 0),
        ("fit.method = nlls", "nlls"),
        ('fit.method="nlls"', "nlls"),
        ("export.tensor_formats=[mrtrix, itk]", ["mrtrix", "itk"]),
        ('export.tensor_formats=["itk"]', ["itk"]),
        ("export.tensor_formats=", []),
        ("noise.sigma=/a=b [1]/s.NII.gz", "/a=b [1]/s.NII.gz"),
    ],
)
def test_assignments_are_read_as_a_shell_leaves_them(text, expected):
    key, value = parse_assignment(text)
    section, name = key.split(".")
    assert load_template("default").changed({key: value}).settings[section][name] == expected


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.dates(),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=3,
)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_is_kept_as_given_or_refused_by_its_key(key, value):
    section, name = key.split(".")
    try:
        kept = load_template("default").changed({key: value}).settings[section][name]
    except InputError as error:
        kept = error
    if isinstance(kept, InputError):
        assert name in str(kept)
    else:
        assert kept == value or kept == pytest.approx(value) or (kept == [] and not value.strip(", "))


@pytest.mark.parametrize("text", ["a" + ".a" * 20_000 + " = 1", "[a" + ' . "b.\\""' * 5000 + "]"], ids=len)
def test_a_deeply_dotted_key_is_refused(tmp_path, text):
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(InputError, match=r"deep\.toml.*nested"):
        load_template(tmp_path / "deep.toml")


@pytest.mark.parametrize(
    "name", ["default", "preterm", "high-b", "fit-only", "morris-0", "morris-1", "morris-2"]
)
def test_only_the_papers_pipelines_expect_no_noise_floor(name):
    assert load_template(name).settings["fit"]["rician"] != name.startswith("morris")
