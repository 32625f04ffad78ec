"""A column's numbers, however they were typed: decimal commas, thousands separators, and words for a gap."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid._errors import DataWarning, InputError

BLANKS = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--")
UNCALCULATED = "=uncalculated formula"
"""What a workbook's reader puts in place of a formula that has no result."""
_GAP_WORD = r"\D+|#div/0!|-?1\.#[a-z]+\d*"
_BETWEEN_THOUSANDS = r"(?<=\d)[ '\u00a0\u202f\u2019](?=\d{3}(?:\D|$))"
_NUMBER = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # as in 204,300, whose mark may be a decimal one or not


def decimal_mark(cells: Iterable[str]) -> str:
    """The point or the comma, by most of the cells that can be read in one way only; empty if there are none."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        if _NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell) and (separators := re.findall("[.,]", cell)):
            is_decimal = separators.count(separators[-1]) == 1
            votes[separators[-1] if is_decimal else ".,"[separators[-1] == "."]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else ""


class NumberReader:
    """Reads the columns of one file, whose `decimal` mark may be unknown. It says once what it had to assume."""

    def __init__(self, source: object, decimal: str = "") -> None:
        self._source, self._decimal, self._said = source, decimal, set[str]()

    def read(self, column: pd.Series, label: str, allows_words: bool = True) -> NDArray[np.float64]:
        """NaN stands for a blank cell, or for a word with no number in it. Other text is refused by line."""
        if column.dtype.kind not in "fiu":
            text = column.astype("string").str.strip().str.replace("\u2212", "-").fillna("")
            if (text == UNCALCULATED).any():
                raise InputError(
                    f"{self._source}, line {(text == UNCALCULATED).idxmax()}: column {label} has formulas that were "
                    "never calculated; open the workbook in a spreadsheet program, and save it again"
                )
            column = pd.to_numeric(self._plain(text, label), errors="coerce").astype(float)
            is_text = column.isna() & ~text.str.lower().isin(BLANKS)
            is_word = is_text & allows_words & text.astype(object).str.lower().str.fullmatch(_GAP_WORD)
            if (bad := is_text & ~is_word).any():
                line = bad.idxmax()
                raise InputError(f"{self._source}, line {line}: `{text[line][:30]}` in column {label} is not a number")
            for line, word in text[is_word].drop_duplicates().head(5).items():
                self._say(word, f"line {line}: `{word[:30]}` in column {label}, and elsewhere, is taken as a gap")
        values = column.to_numpy(float)
        return np.where(np.isfinite(values), values, np.nan)

    def _plain(self, text: pd.Series, label: str) -> pd.Series:
        """With a decimal point, and nothing between the thousands."""
        text = text.astype(object).str.replace(_BETWEEN_THOUSANDS, "", regex=True)
        shown_mark = decimal_mark(text)
        decimal = shown_mark or self._decimal or ("," if text.str.contains(",").any() else ".")
        other = ".,"[decimal == "."]
        if not shown_mark and len(unclear := text[text.str.contains("," if not self._decimal else other, regex=False)]):
            meaning = unclear.iloc[0].replace(other, "").replace(decimal, ".")
            self._say(
                "marks", f"line {unclear.index[0]}: `{unclear.iloc[0][:30]}` in column {label} is read as {meaning}"
            )
        grouped = rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(other)}\d{{3}})+(?:{re.escape(decimal)}\d*)?"
        text = text.mask(text.str.fullmatch(grouped), text.str.replace(other, "", regex=False))
        return text.str.replace(",", ".", regex=False)

    def _say(self, key: str, message: str) -> None:
        if key not in self._said:
            self._said.add(key)
            warnings.warn(f"{self._source}, {message}", DataWarning, 4)
