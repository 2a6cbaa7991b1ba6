"""Programs written against a release keep working. A release's folder is never edited."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import restore_nipype
from restore_nipype import interfaces
from restore_nipype.cli.parser import parse_arguments
from restore_nipype.core.simulation import protocol
from restore_nipype.workflows import init_dti_wf

PUBLIC = {
    path.parent.name: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/public.json")
}


def for_each(kind):
    cases = [
        pytest.param(name, released, id=f"{release}-{name}")
        for release, public in sorted(PUBLIC.items())
        for name, released in public[kind].items()
    ]
    return pytest.mark.parametrize(("name", "released"), cases)


@for_each("names")
def test_names_remain(name, released):
    assert all(getattr(import_module(name), member) for member in released)
    assert set(released) <= set(import_module(name).__all__)


@for_each("functions")
def test_arguments_keep_their_names_and_places_and_new_ones_are_optional(name, released):
    module, _, function = name.rpartition(".")
    now = inspect.signature(getattr(import_module(module), function)).parameters
    for place, (argument, kind) in enumerate(released):
        assert argument in now if kind == "KEYWORD_ONLY" else list(now)[place] == argument
    added = now.keys() - dict(released).keys()
    assert all(now[argument].default is not inspect.Parameter.empty for argument in added)


def result_of(function):
    table = protocol(30)
    signal = np.tile(np.exp(-table.bvals * 1e-3), (2, 1))
    return getattr(restore_nipype, function)(signal, table.bvals, table.bvecs, sigma=0.1)


@for_each("results")
def test_results_keep_their_attributes(name, released):
    assert set(released) <= set(dir(result_of(name)))


def test_the_class_of_a_fit_stays_where_the_manual_has_it():
    assert isinstance(result_of("fit_tensor"), import_module("restore_nipype.core.tensor.result").TensorFit)


@for_each("interfaces")
def test_interfaces_keep_their_inputs_choices_and_outputs(name, released):
    stage = getattr(interfaces, name)
    inputs = stage().inputs
    assert set(released["inputs"]) <= set(inputs.copyable_trait_names())
    assert set(inputs.traits(mandatory=True)) <= set(released["inputs"])
    assert set(released["outputs"]) <= set(stage.output_spec().copyable_trait_names())
    for trait, choices in released["inputs"].items():
        for choice in choices:
            setattr(inputs, trait, choice)


@pytest.mark.parametrize("release", sorted(PUBLIC))
def test_the_workflow_keeps_its_fields(release):
    workflow = init_dti_wf()
    for node in ("inputnode", "outputnode"):
        assert set(PUBLIC[release]["workflow"][node]) <= set(
            workflow.get_node(node).inputs.copyable_trait_names()
        )


@for_each("flags")
def test_flags_remain(name, released, capsys):
    with pytest.raises(SystemExit):
        parse_arguments([name, "--help"])
    assert set(released) <= set(capsys.readouterr().out.replace(",", " ").split())
