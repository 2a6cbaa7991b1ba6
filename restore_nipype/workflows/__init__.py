"""The whole pipeline as a Nipype workflow, to run alone or to nest in your own."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from restore_nipype.interfaces.framework.own_stages import OwnStage
    from restore_nipype.workflows.dti import init_dti_wf
    from restore_nipype.workflows.failures import Workflow
    from restore_nipype.workflows.group import init_group_wf

__all__ = ["OwnStage", "Workflow", "init_dti_wf", "init_group_wf"]

# Imported on first use, so that `import` does not wait for Nipype.
_HOMES = {
    "OwnStage": "interfaces.framework.own_stages",
    "Workflow": "workflows.failures",
    "init_dti_wf": "workflows.dti",
    "init_group_wf": "workflows.group",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"restore_nipype.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
