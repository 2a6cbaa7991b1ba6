import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from restore_nipype.core.population.selection import Candidate, is_outgrown, spanning


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 200), st.integers(0, 1000))
def test_the_choice_spans_the_study_whatever_its_order(count, seed):
    rng = np.random.default_rng(seed)
    scans = [Candidate(f"s{n}", f"p{rng.integers(30)}", float(n), int(rng.integers(2))) for n in range(count)]
    chosen = spanning(scans)
    assert chosen == spanning([scans[n] for n in rng.permutation(count)])
    assert len(set(chosen)) == min(count, 40)
    ranks = sorted(int(name[1:]) for name in chosen)
    assert np.diff([-1, *ranks, count]).max() <= max(2 * -(-count // 40), 1)
    assert not (scans and is_outgrown(scans, chosen))


def test_a_template_of_preterm_babies_is_outgrown_by_their_visits_at_term_and_not_by_more_like_them():
    preterm = [Candidate(f"p{n}", "", 150.0 + n % 40, 0) for n in range(400)]
    term = [Candidate(f"t{n}", "", 400.0 + n, 0) for n in range(50)]
    members = spanning(preterm[:40])
    assert not is_outgrown(preterm, members)
    assert is_outgrown(preterm[:40] + term, members)


def test_good_scans_and_other_participants_come_first():
    scans = [("a", "1", 0), ("b", "2", 1), ("c", "1", 0), ("d", "3", 0)]
    assert spanning(
        [Candidate(name, who, n, concern) for n, (name, who, concern) in enumerate(scans)], 2
    ) == ["a", "d"]
