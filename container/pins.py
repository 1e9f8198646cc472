"""Print the image's requirements: what lica-nipype needs, at the versions installed here."""

from importlib.metadata import requires, version

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PRODUCT = "lica-nipype"


def needed() -> set[str]:
    seen: set[tuple[str, str]] = set()
    waiting = [(PRODUCT, "")]
    while waiting:
        name, extra = item = waiting.pop()
        if item in seen:
            continue
        seen.add(item)
        for each in map(Requirement, requires(name) or []):
            if each.marker is None or each.marker.evaluate({"extra": extra}):
                waiting += [(canonicalize_name(each.name), x) for x in ("", *each.extras)]
    return {name for name, _ in seen} - {PRODUCT}


if __name__ == "__main__":
    print("# Every package in the image, for Python 3.11. `make pins` writes this file.")
    for name in sorted(needed()):
        print(f"{name}=={version(name)}")
