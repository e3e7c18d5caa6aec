"""What stands around the cells of each line: brackets, a semicolon, or a colon and a class."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

_ASSIGNMENT = re.compile(r"\s*[\w.]{1,80}\s*=\s*(?=[\[{(])")
_CLOCK = re.compile(r"\d\d?:\d\d")
_VALUE_AND_CLASS = re.compile(r"\s*(\?|nan|[-+]?[\d.]+(e[-+]?\d+)?):[^:]*", re.IGNORECASE)


@dataclass(frozen=True)
class Framing:
    brackets: str = ""
    """The characters to blank, in lines that are written as a program's lists."""
    classed: bool = False

    def bare(self, text: str) -> str:
        """The line as plain cells; empty if it was only framing."""
        if self.classed and ":" in text:
            return ",class ".join(text.rsplit(":", 1))
        if not self.brackets:
            return text
        if start := _ASSIGNMENT.match(text):
            text = text[start.end() :]
        return text.translate(self._blanks).rstrip(" \t,;")

    @cached_property
    def _blanks(self) -> dict[int, int]:
        return str.maketrans(self.brackets, " " * len(self.brackets))


def find_framing(path: Path, texts: list[str], *, is_ts: bool) -> Framing:
    """From some lines of data. ``is_ts`` says that they are of sktime's format."""
    texts = [text for text in texts if any(map(str.isdigit, text))]
    if not texts:
        return Framing()
    if is_ts and any("," in text.partition(":")[2] for text in texts):
        raise ValueError(
            f"{path} holds several channels or timestamps, between colons. "
            "Save one channel's values, an observation to a line."
        )
    ends = [text.rpartition(",")[2] for text in texts]
    if all("," in text and text.count(":") == 1 for text in texts):
        is_clock = all(_CLOCK.fullmatch(end.strip()) for end in ends) and not is_ts
        if not is_clock and all(_VALUE_AND_CLASS.fullmatch(end[:200]) for end in ends):
            return Framing(classed=True)

    # A row that runs on over several lines has its marks on half of them at most.
    def usual(found: list[bool]) -> bool:
        return sum(found) > 0.7 * len(found)

    for opener, closer in ("[]", "{}", "()"):
        if usual([_encloses(text, opener, closer) for text in texts]):
            return Framing(f'[]{{}}"{opener}{closer}')
    if usual([text.count(";") == 1 and text.rstrip().endswith(";") for text in texts]):
        return Framing("[]")
    return Framing()


def _encloses(text: str, opener: str, closer: str) -> bool:
    """Whether one pair of brackets holds most of a line."""
    start = text.rfind(opener)
    return start >= 0 and text.find(closer, start) - start > len(text.strip()) / 2
