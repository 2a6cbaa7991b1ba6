"""One methods paragraph for a study, merged from those of its scans."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from restore_nipype.report.methods import MethodsText, cited_in, counted, listed

_SENTENCE_END = re.compile(r"(?<=\.)(?<!et al\.) (?=[A-Z\[])")
# Not a version, a part of a name or a cited year.
_NUMBER = re.compile(r"(?<![\w.^-])(?!(?:19|20)\d\d[);])(\d+(?:\.\d+)?(?:e[+-]?\d+)?)(?![\w]|\.\d)")
_NONE, _ONE = re.compile(r"\bno ((?:\w+ )?\w+s were)"), re.compile(r"\b1 ((?:\w+ )?\w+) was")


def study_methods(
    paragraphs: Mapping[str, str],
    verdicts: Mapping[str, str],
    statuses: Mapping[str, str],
    excluded: Mapping[str, str],
    participants: Mapping[str, str],
) -> MethodsText:
    """``paragraphs`` are those of the scans with results. ``statuses`` has every scan acquired."""
    analysed, counts = [name for name in statuses if statuses[name] == "analysed"], Counter(statuses.values())
    reasons = Counter(
        " ".join(reason.split()).rstrip(".") or "no reason given" for reason in excluded.values()
    )
    why = "; ".join(f"{reason}: {count}" for reason, count in sorted(reasons.items(), key=_commonest))
    rated = Counter(verdicts[name] for name in analysed)
    ratings = [f"{rated[level]} as {words}" for level, words in _RATINGS.items() if rated[level]]
    fates = [f"{counted(len(excluded), 'scan')} excluded{why and f' on review ({why})'}"]
    fates += [f"{counts[status]} {words}" for status, words in _FATES.items() if counts[status]]
    sentences = [
        f"Of {_some(len(participants), 'diffusion scan')} acquired in "
        f"{_some(len(set(participants.values())), 'participant')}, {listed(fates)}.",
        f"That left {_some(len(analysed), 'scan')} of "
        f"{_some(len({participants[name] for name in analysed}), 'participant')} to be analysed.",
        *_merged([paragraphs[name] for name in analysed]),
        f"Automatic quality control rated {listed(ratings)}." if ratings else "",
    ]
    paragraph = " ".join(filter(None, sentences))
    return MethodsText(paragraph, cited_in(paragraph))


_FATES = {
    "unusable": "failed automatic quality control",
    "pending": "awaited processing as reviewed",
    "failed": "gave no results",
}
_RATINGS = {"good": "good", "check": "in need of a check", "unusable": "unusable"}


def _commonest(item: tuple[str, int]) -> tuple[int, str]:
    return -item[1], item[0]


def _some(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _merged(paragraphs: Sequence[str]) -> list[str]:
    """Sentences that differ only in numbers become one, with their ranges. One that some lack says so."""
    order: list[tuple[str, ...]] = []
    variants: dict[tuple[str, ...], Counter[str]] = {}
    for paragraph, count in Counter(paragraphs).items():
        place = 0
        for sentence in dict.fromkeys(_SENTENCE_END.split(paragraph)):
            words = tuple(_parts(sentence)[::2])
            if words not in variants:
                order.insert(place, words)
            variants.setdefault(words, Counter())[sentence] += count
            place = order.index(words) + 1
    return [_sentence(variants[words], len(paragraphs)) for words in order]


def _parts(sentence: str) -> list[str]:
    """Return words and numbers in turn, with counts of none and one worded like any other."""
    return _NUMBER.split(_ONE.sub(r"1 \1s were", _NONE.sub(r"0 \1", sentence)))


def _sentence(variants: Counter[str], n_scans: int) -> str:
    text, remarks = next(iter(variants)), []
    if len(variants) > 1:
        columns = zip(*map(_parts, variants), strict=True)
        text = "".join(
            each[0] if len(set(each)) == 1 else f"{min(each, key=float)} to {max(each, key=float)}"
            for each in columns
        )
        remarks.append("ranges are over scans")
    if variants.total() < n_scans:
        remarks.insert(0, f"in {variants.total()} of the {n_scans} scans")
    return f"{text.removesuffix('.')} ({'; '.join(remarks)})." if remarks else text
