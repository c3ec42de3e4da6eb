"""Delimited text as rows, or for a long file of plain rows, straight into columns."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from statistics import mode

from pyomo_probit.errors import InputError
from pyomo_probit.network.tables.table import Row

_BLOCK = 2**18  # characters at a time, so that their cells stay in the processor's cache
_SAMPLE = 200
_GAPS = re.compile(r"\s+(?![\s(\[])"), re.compile(r"\s{2,}|\t")


def shared(cells: Sequence[str]) -> Iterator[str]:
    """Equal cells as one string, which is most of what a long file would otherwise take."""
    if len(set(cells[:_SAMPLE])) > 0.9 * _SAMPLE and not cells[0].isdecimal():  # amounts, which seldom repeat
        return iter(cells)
    first: dict[str, str] = {}
    return map(first.setdefault, cells, cells)


class Delimited:
    """`text` has newlines alone as its line ends."""

    def __init__(self, name: str, text: str, delimiter: str) -> None:
        self.name = name
        self.delimiter = delimiter
        self._text = text

    def rows(self, first: int) -> Iterator[Row]:
        """The rows from this line on, without those that are blank. Cells are stripped."""
        lines = enumerate(chain.from_iterable(block.split("\n") for block in self._blocks(first)), first)
        width = 0
        for number, line in lines:
            cells = [cell.strip() for cell in self._split(line)]
            # Quotation marks that stand alone in a row of the usual width are ditto marks.
            if '"' in line and not (len(cells) == width and cells.count('"') == line.count('"')):
                cells = self._quoted(number, line, lines, width)
            if any(cells):
                width = len(cells)
                yield number, cells

    def plain_columns(self, first: int, width: int) -> list[list[str]] | None:
        """The columns from this line on, if every line is one full row with no quotation mark."""
        delimiter = self.delimiter
        if delimiter == " ":
            return None
        columns: list[list[str]] = [[] for _ in range(width)]
        for block in self._blocks(first):
            count = block.count("\n") + 1
            cells = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
            is_even = (
                len(cells) == count * (width + 1) - 1 and cells[width :: width + 1].count("\n") == count - 1
            )
            if '"' in block or not is_even:
                return None
            is_padded = not block.isascii() or " " in block or (delimiter != "\t" and "\t" in block)
            for number, column in enumerate(columns):
                own = cells[number :: width + 1]
                column += shared(list(map(str.strip, own)) if is_padded else own)
        return None if "" in columns[0] else columns

    def _blocks(self, first: int) -> Iterator[str]:
        """Runs of whole lines."""
        text = self._text
        start = 0
        for _ in range(first - 1):
            start = text.find("\n", start) + 1 or len(text)
        while start < len(text):
            end = text.find("\n", start + _BLOCK)
            end = len(text) if end < 0 else end
            yield text[start:end]
            start = end + 1

    def _split(self, line: str) -> list[str]:
        if self.delimiter != " ":
            return line.split(self.delimiter)
        if len(words := line.split()) <= self._usual_words:
            return words
        bare = line.strip().lstrip("#~%* ")  # A heading may be a comment, or have spaces or a unit in it.
        return next((own for gap in _GAPS if len(own := gap.split(bare)) == self._usual_words), words)

    @cached_property
    def _usual_words(self) -> int:
        lines = next(self._blocks(1), "").split("\n", _SAMPLE)[:_SAMPLE]
        counts = [len(line.split()) for line in reversed(lines) if re.search(r"(^|\s)\d", line)]
        return mode(counts) if counts else 0

    def _quoted(self, number: int, line: str, lines: Iterator[tuple[int, str]], width: int) -> list[str]:
        """A quoted cell may run over several lines, but not over what are plainly rows of their own."""

        def following() -> Iterator[str]:
            yield (line.strip() if self.delimiter == " " else line) + "\n"
            for _, more in lines:
                if width > 2 and len(self._split(more)) == len(self._split(line)) == width:
                    break
                yield more + "\n"
            raise csv.Error("a quotation mark is never closed")

        try:
            cells = next(
                csv.reader(following(), delimiter=self.delimiter, skipinitialspace=self.delimiter != "\t")
            )
        except csv.Error as error:
            raise InputError(f"{self.name}, line {number}: {error}.") from error
        return [cell.strip() for cell in cells]
