"""Numbers with either decimal mark, with or without thousands marks."""

import pyarrow as pa
import pyarrow.compute as pc

from stochroute.arrays import Bools, Floats, Texts

_BLANK = r"(?i)^(|na|n/a|n\.a\.|#n/a|#[a-z/0]+[!?]|<na>|nan|null|none|missing|-+|–|—|\.|\?|\\N)$"
_PLAIN = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_SPACERS = " '’\u00a0\u202f\u2009"  # noqa: RUF001


def _matches(texts: Texts, pattern: str) -> Bools:
    matched = pc.match_substring_regex(pa.array(texts, pa.string()), pattern)
    return matched.to_numpy(zero_copy_only=False)


def _either_way(texts: Texts, marks: str) -> Bools:
    return _matches(texts, rf"^[-+]?[1-9]\d{{0,2}}[{marks}]\d{{3}}$")


def decimal_mark(texts: Texts) -> str | None:
    """The mark that most of the telling cells use; None if no cell tells."""
    telling = texts[~_either_way(texts, ".,")]
    commas, points = (
        _matches(telling, rf"^[-+−]?(\d+([{other}{_SPACERS}]\d{{3}})*)?[{mark}]\d+([eE].*| ?%)?$")
        for mark, other in (",.", ".,")
    )
    if not (commas.any() or points.any()):
        return None
    return "," if commas.sum() > points.sum() else "."


def is_ambiguous(texts: Texts, semicolons: bool) -> Bools:
    """Cells like `1,234`; with semicolons, also `1.234` beside whole numbers below 1,000."""
    doubt_points = semicolons and _matches(texts, r"^[1-9]\d\d$").any()
    return _either_way(texts, ".," if doubt_points else ",")


def parse_numbers(texts: Texts, mark: str) -> tuple[Floats, Bools]:
    """The values, and which cells are neither a number nor blank."""
    thousands = f"[{',' if mark == '.' else '.'}{_SPACERS}]"
    cells = pc.replace_substring(pa.array(texts, pa.string()), "−", "-")
    cells = pc.utf8_rtrim(cells, "% \u00a0")
    grouped = _matches(cells, rf"^[-+]?[1-9]\d{{0,2}}({thousands}\d{{3}})+([{mark}]\d*)?$")
    if grouped.any():
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, thousands, ""), cells)
    cells = pc.replace_substring(cells, mark, ".")
    readable = _matches(cells, _PLAIN)
    values = pc.cast(pc.if_else(readable, cells, "nan"), pa.float64()).to_numpy()
    return values, ~readable & ~_matches(texts, _BLANK)
