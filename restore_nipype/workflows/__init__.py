"""The whole pipeline as a Nipype workflow, to run alone or to nest in your own."""

from restore_nipype.interfaces.framework.own_stages import OwnStage
from restore_nipype.workflows.dti import init_dti_wf
from restore_nipype.workflows.failures import Workflow
from restore_nipype.workflows.group import init_group_wf

__all__ = ["OwnStage", "Workflow", "init_dti_wf", "init_group_wf"]
