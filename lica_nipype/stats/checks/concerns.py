"""What a check gives: a record from which a warning, verdicts and the methods text are made."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from lica_nipype.errors import warn
from lica_nipype.labels import networks_in


@dataclass(frozen=True)
class Concern:
    """Something about the input that could pass for a finding."""

    what: str
    """A phrase that can follow "without", such as "the scans that may be badly aligned"."""
    warning: str
    """Whole sentences with the cause and the remedy, or nothing if that has been said."""
    scans: Sequence[str] = ()
    """The visits, as "sub-01 ses-2". A finding is robust only if it holds without them. With no
    visits to leave out, no finding that the concern could explain is robust."""
    contrasts: Sequence[str] = ()
    """The contrasts that it touches, if not all."""
    spares: Sequence[str] = ()
    """The kinds of result that it cannot explain, such as "region"."""
    networks: Sequence[str] = ()
    """The networks that it touches, if not all."""
    cancels: bool = False
    """Whether it acts alike on its visits, and so cancels if both sides of a contrast have them."""

    def could_explain(self, contrast: str, kind: str) -> bool:
        return kind not in self.spares and (not self.contrasts or contrast in self.contrasts)

    def touches(self, name: str) -> bool:
        """Return whether it bears on the networks of a result, such as IC01_R2."""
        return not self.networks or not set(self.networks).isdisjoint(networks_in(name))


def raised(concerns: Iterable[Concern]) -> list[Concern]:
    """Warn of each concern, and return them."""
    found = list(concerns)
    warn(*(concern.warning for concern in found if concern.warning))
    return found
