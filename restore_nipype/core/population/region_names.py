"""What a region's name says of it, in the English of published atlases."""

import re

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_SIDES = {"left": -1, "right": 1, "lh": -1, "rh": 1, "lt": -1, "rt": 1}
_INITIAL = re.compile(r"^([LR])(?=[\W_])|(?<=[\W_])([LR])(?=\W*(?:[_ ]ROI|[_ ][\d_]+)?$)", re.IGNORECASE)
_VENTRICLE = re.compile(r"(?<!peri)(?<!sub)(?<!para)ventric(?:le|ul[iu])|lat.?vent(?![a-z])", re.IGNORECASE)
_FLUID = re.compile(
    "csf|fluid|cavum|cistern|aqueduct|plexus|arachnoid|extra.?(?:cerebral|axial|cranial)|background",
    re.IGNORECASE,
)
_TISSUE = re.compile(r"matter|(?<![a-z])[wg]m(?![a-z])|cortex|callos|capsule|radiat|thalam", re.IGNORECASE)


def side_of(name: str) -> tuple[int, str]:
    """Return -1 for left, 1 for right or else 0, and the rest of the name, which its twin shares."""
    words = [word.lower() for word in _WORD.findall(name)]
    if sides := {_SIDES[word] for word in words if word in _SIDES}:
        return sum(sides), " ".join(word for word in words if word not in _SIDES)
    if match := _INITIAL.search(name):
        return 1 if match[0] in "Rr" else -1, (name[: match.start()] + name[match.end() :]).lower()
    return 0, name


def is_ventricle(name: str) -> bool:
    return bool(_VENTRICLE.search(name))


def is_fluid(name: str) -> bool:
    return is_ventricle(name) or bool(_FLUID.search(name))


def is_tissue(name: str) -> bool:
    return bool(_TISSUE.search(name)) and not is_fluid(name)
