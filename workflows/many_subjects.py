"""Iterate over subjects with SelectFiles, and collect their results with DataSink.

Usage: python many_subjects.py DATA OUT WORK SUBJECT [SUBJECT ...] [--template NAME]

DATA holds <subject>/dwi.nii.gz with its .bval, .bvec and .json.
"""

from argparse import ArgumentParser
from pathlib import Path

from nipype import DataSink, IdentityInterface, Node, SelectFiles, Workflow

from restore_nipype.workflows import init_dti_wf


def init_study_wf(data: Path, out: Path, subjects: list[str], template: str) -> Workflow:
    each = Node(IdentityInterface(["subject"]), name="each", iterables=("subject", subjects))
    select = Node(SelectFiles({"dwi": "{subject}/dwi.nii*"}, base_directory=data), name="select")
    dti = init_dti_wf(template)
    sink = Node(DataSink(base_directory=str(out), parameterization=False), name="sink")

    workflow = Workflow(name="study")
    workflow.connect(each, "subject", select, "subject")
    workflow.connect(each, "subject", dti, "inputnode.prefix")
    workflow.connect(each, "subject", sink, "container")
    workflow.connect(select, "dwi", dti, "inputnode.dwi_file")
    workflow.connect(dti, "outputnode.all_files", sink, "dti")
    return workflow


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    for name in ("data", "out", "work"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("subjects", nargs="+")
    parser.add_argument("--template", default="default")
    options = parser.parse_args()

    study = init_study_wf(options.data, options.out, options.subjects, options.template)
    study.base_dir = options.work
    study.config["execution"]["poll_sleep_duration"] = 0.1
    study.run("MultiProc")
