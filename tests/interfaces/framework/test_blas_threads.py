from threadpoolctl import threadpool_info, threadpool_limits

from restore_nipype.interfaces.framework.base import Stage, StageInputs, StageOutputs


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


class Probe(Stage):
    input_spec, output_spec, _algorithm_version = StageInputs, StageOutputs, 1

    def _execute(self, folder):
        self.seen = blas_threads()


def test_a_stage_sums_on_one_thread_and_leaves_the_users_setting(tmp_path):
    with threadpool_limits(2):
        (stage := Probe()).run(cwd=tmp_path)
        assert (stage.seen, blas_threads()) == ({1}, {2})
