"""The whole pipeline as a Nipype workflow, to run alone or to nest in your own."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from restore_nipype.workflows.dti import init_dti_wf

__all__ = ["init_dti_wf"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line can list templates without waiting for Nipype.
    if name != "init_dti_wf":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from restore_nipype.workflows.dti import init_dti_wf

    return init_dti_wf
