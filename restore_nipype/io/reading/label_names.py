"""The names of an atlas' labels: where their makers put them, and the forms that they take."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from statistics import median_low
from typing import NamedTuple
from xml.etree import ElementTree

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import find_beside, image_stem, naming, open_input
from restore_nipype.io.reading.sheets import column_key, parse_sheet
from restore_nipype.io.tables import unguarded
from restore_nipype.io.text import read_text

_ENDINGS = (".tsv", ".csv", ".txt", ".xml", ".ctbl", ".ctab", ".label", "_ColorTable.ctbl", ".lut")
_HEADINGS = {
    "index": ("index", "idx", "id", "label_id", "roi_id", "number", "no", "value", "labelvalue", "label"),
    "name": ("name", "label_name", "region_name", "roi_name", "region", "structure", "label", "roi"),
}
_SIDES = ("hemisphere", "hemi", "side")
_BIDS_FOLDER = re.compile(r"[a-z]+-[\w+]+|anat|dwi")
_WHOLE = re.compile(r"\+?(\d{1,10})(?:[.,]0*)?", re.ASCII)
_NUMBER = re.compile(r"-?\d*\.?\d+(?:e[+-]?\d+)?", re.ASCII)
_ITK_SNAP = re.compile(r'(\d+)(?:\s+[\d.]+){6}\s+"(.*)"', re.ASCII)
_FSLEYES = re.compile(r"(\d+)(?:\s+[\d.]+){3}\s+(.*[^\d\s.].*)", re.ASCII)
_MRTRIX = re.compile(r"(\d+)\s+(\S+)(\s+)(\S+)(?:\s+\d+){4}", re.ASCII)
_INDEX_LAST = re.compile(r"(?:[^\s,;]+\s+(?=\S+\s+\d+$))?(\D.*?)[\s,;]+(\d+)", re.ASCII)
_SEPARATOR = re.compile(r'"?[^\s,;|"]*"? *([\t,;|])( ?)')
_PALETTE_BYTES = 768  # MRIcron's .lut holds 256 colours, and no name
_MAX_BYTES = 2**24


class _Row(NamedTuple):
    line: int
    number: str
    name: str
    more: str = ""  # what tells it from another of that name


def find_names(labels: str | Path) -> Path | None:
    """Return the table that is named after the labels, one that BIDS has them inherit, or FSL's of them."""
    for ending in (start + ending for ending in _ENDINGS for start in ("", ".nii", ".nii.gz")):
        if (beside := find_beside(labels, [ending])) and not _is_palette(beside):
            return beside
    folder, stem = Path(labels).absolute().parent, image_stem(labels)
    parts = set(stem.split("_"))
    for level, above in enumerate([folder, *folder.parents]):
        if inherited := [path for path in above.glob("*dseg.tsv") if set(path.stem.split("_")) <= parts]:
            return max(inherited, key=lambda path: (path.name.count("_"), path.name))
        if not _BIDS_FOLDER.fullmatch(above.name) and (level or parts == {"dseg"}):
            break
    for path in (path for above in (folder, folder.parent) for path in sorted(above.glob("*.xml"))):
        with suppress(InputError):
            images = _parse_xml(path).iterfind("header/images/summaryimagefile")
            if stem in (image_stem((each.text or "").strip()) for each in images):
                return path
    return None


def _is_palette(path: Path) -> bool:
    if not (path.is_file() and path.stat().st_size == _PALETTE_BYTES):
        return False
    with open_input(path) as stream:
        return b"\0" in stream.read() and path.suffix.lower() == ".lut"


def read_names(path: Path) -> dict[int, str]:
    """Read a table with headings, such as dseg.tsv, an atlas' XML, or a list in any usual form."""
    if _is_palette(path):
        raise InputError(f"{path}: it holds colours, and no names. MRIcron has those in the .txt beside it.")
    described = _described(_parse_xml(path)) if path.suffix.lower() == ".xml" else None
    content, names = read_text(path, _MAX_BYTES) if described is None else "", dict[int, str]()
    with naming(path):
        rows = list(described or _headed(content) or _listed(content))
        holders = defaultdict(set)
        for row in rows:
            holders[row.name].add(row.number)
        for line, number, text, more in rows:
            if not (whole := _WHOLE.fullmatch(number)):
                raise InputError(f"line {line}: {number!r:.40} is not a label's number. Correct it.")
            # A no-break space would look the same, and match nothing.
            name = " ".join((f"{text}, {more}" if more and len(holders[text]) > 1 else text).split())
            if names.setdefault(int(whole[1]), name) != name:
                raise InputError(f"line {line}: the label {whole[1]} has another name already. Keep one.")
        if not names:
            raise InputError("it names no label. Give a table with the columns index and name.")
    return names


def _parse_xml(path: Path) -> ElementTree.Element:
    with open_input(path) as stream:
        try:
            return ElementTree.fromstring(stream.read(_MAX_BYTES))
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise InputError(f"it is not whole XML ({error}). Copy it again.") from None


def _described(atlas: ElementTree.Element) -> Iterator[_Row]:
    """FSL numbers the volumes of a probabilistic atlas from 0, and the labels of its summary from 1."""
    counts_volumes = atlas.findtext("header/type", "").strip().lower().startswith(("prob", "stat"))
    for place, label in enumerate(atlas.iter("label"), 1):
        number = label.get("index", label.findtext("index", "")).strip()
        if counts_volumes and "index" in label.attrib and number.isdecimal():
            number = str(int(number) + 1)
        yield _Row(place, number, label.findtext("name") or label.text or "")


def _headed(content: str) -> list[_Row]:
    return [
        _Row(line, row["index"], row["name"], next((row[k] for k in row if column_key(k) in _SIDES), ""))
        for line, row in parse_sheet(content, _HEADINGS) or ()
        if not row["index"].startswith("#")
    ]


def _listed(content: str) -> list[_Row]:
    """Read lines that begin with a label's number, below any titles. All of them together show the form."""
    stripped = (re.sub(r"(?<=\d)\s+#\s.*|^#.*", "", line.strip()) for line in content.splitlines())
    lines = {number: line for number, line in enumerate(stripped, 1) if line.strip(",;\t")}
    first = next((number for number, line in lines.items() if line.lstrip('"')[0].isdecimal()), None)

    def matched(form: re.Pattern[str]) -> dict[int, re.Match[str]]:
        found = {number: match for number, line in lines.items() if (match := form.fullmatch(line))}
        return found if len(found) == len(lines) else {}

    if first is None:  # as AAL's: an abbreviation, the name and the number
        return [_Row(number, match[2], match[1].strip('"')) for number, match in matched(_INDEX_LAST).items()]
    lines = {number: line for number, line in lines.items() if number >= first}
    if found := matched(_ITK_SNAP) or matched(_FSLEYES):
        return [_Row(number, match[1], match[2].strip('"')) for number, match in found.items()]
    found = matched(_MRTRIX)
    # Only its columns, or the dots of its abbreviations, tell it from FreeSurfer's with names of two words.
    if any(match[3] != " " or "." in match[2] for match in found.values()):
        return _merged(found)
    return _plain(lines)


def _merged(found: dict[int, re.Match[str]]) -> list[_Row]:
    """MRtrix lists all that it merges into a label: two spellings of a name, or the parts of a lobe."""
    groups = defaultdict(list)
    for match in found.values():
        groups[match[1]].append(match[4])

    def name_of(match: re.Match[str]) -> str:
        shortest = min(group := groups[match[1]], key=len)
        return str(shortest if all(each.startswith(shortest) for each in group) else match[2])

    return [_Row(number, match[1], name_of(match)) for number, match in found.items()]


def _plain(lines: dict[int, str]) -> list[_Row]:
    """Read a number and a name, which colours, a code or other cells may follow."""
    rows, spaced = {}, {}
    for number, line in lines.items():
        if separator := _SEPARATOR.match(line):
            # Where no space follows the first comma, one that has a space belongs to a name.
            hidden = line if separator[2] else line.replace(", ", "\x1f")
            index, *cells = next(csv.reader([hidden], delimiter=separator[1], skipinitialspace=True))
            cells = [cell.replace("\x1f", ", ").strip('" ') for cell in cells]
            words = [cell for cell in cells if not all(map(_NUMBER.fullmatch, cell.split()))]
            if separator[1] != "\t" or cells[1:]:
                name, *more = words or [""]
                rows[number] = _Row(number, index.strip(), name, ", ".join(more))
                continue
        spaced[number] = line.split()
    for (number, cells), name in zip(spaced.items(), _without_numbers(list(spaced.values())), strict=True):
        rows[number] = _Row(number, cells[0], name)
    for row in (row for row in rows.values() if not row.name):
        raise InputError(
            f"line {row.line}: no name follows the label's number. Give an index and a name on each line."
        )
    return [row._replace(name=unguarded(row.name)) for _, row in sorted(rows.items())]


def _without_numbers(lines: list[list[str]]) -> list[str]:
    """Return the names in lines of words. The 4 of "Area 4" belongs to one; a colour or a code does not."""
    counts = [
        next((n for n, word in enumerate(words[:0:-1]) if not _NUMBER.fullmatch(word)), len(words) - 1)
        for words in lines
    ]
    usual = median_low(counts or [0])

    def less(most: int) -> list[str]:
        ends = (len(words) - min(count, most) for words, count in zip(lines, counts, strict=True))
        return [" ".join(words[1:end]).strip('"') for words, end in zip(lines, ends, strict=True)]

    bare = less(usual)
    if len(set(bare)) > 0.9 * len(bare) and not any(" " in name for name in bare):
        return bare
    return less(min(usual, 4) if usual >= 3 else 0)
