"""The whole pipeline as a Nipype workflow, to run alone or to nest in your own."""

from restore_nipype.workflows.dti import init_dti_wf

__all__ = ["init_dti_wf"]
