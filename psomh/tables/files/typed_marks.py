"""Searches all the text of a typed file for the words that mark a summary row.

Only a column's distinct values are searched. Its rows are looked at if one of those has a word.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._typing import Ints
from psomh.tables.files.sheet import tidy
from psomh.tables.summary_rows import SUMMARY_WORD, Marks, find_summary_word, rows_by_text

if TYPE_CHECKING:
    import pandas
    import pyarrow

Found = Iterator[tuple[str, Ints]]
"""Texts that have such a word, each with its rows. A text may come more than once."""


def joined_marks(found: Iterable[tuple[str, Ints]]) -> Marks:
    pieces: dict[str, list[Ints]] = {}
    for text, rows in found:
        pieces.setdefault(str(tidy(text)), []).append(rows)
    return {
        text: rows[0] if len(rows) == 1 else np.unique(np.concatenate(rows))
        for text, rows in pieces.items()
    }


def is_plain_text(kind: "pyarrow.DataType") -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def text_columns(schema: "pyarrow.Schema") -> list[int]:
    """The positions of those that hold text, plainly or as a dictionary."""
    from pyarrow import types

    kinds = (kind.value_type if types.is_dictionary(kind) else kind for kind in schema.types)
    return [place for place, kind in enumerate(kinds) if is_plain_text(kind)]


def search_arrow(table: "pyarrow.Table") -> Found:
    import pyarrow.compute as pc

    for place in text_columns(table.schema):
        start = 0
        for chunk in table.column(place).chunks:
            coded = chunk.cast("large_string") if is_plain_text(chunk.type) else chunk
            coded = coded.dictionary_encode()
            distinct = coded.dictionary.cast("large_string")
            if (marked := pc.match_substring_regex(distinct, SUMMARY_WORD)).true_count:
                codes = coded.indices.cast("int64").fill_null(-1).to_numpy()
                places, texts = pc.indices_nonzero(marked), distinct.filter(marked)
                yield from _rows(codes, places.to_pylist(), texts.to_pylist(), start)
            start += len(chunk)


def search_pandas(
    frame: "pandas.DataFrame", value_labels: Mapping[str, Mapping[Any, str]]
) -> Found:
    """`value_labels` name the numeric codes of some columns."""
    for name, series in frame.items():
        names = value_labels.get(str(name), {})
        if series.dtype.kind == "O" or any(map(find_summary_word, names.values())):
            codes, distinct = series.factorize()
            texts = [names.get(value, value) for value in distinct.tolist()]
            places = [i for i, t in enumerate(texts) if isinstance(t, str) and find_summary_word(t)]
            yield from _rows(codes, places, [texts[place] for place in places])


def _rows(codes: Ints, places: Sequence[int], texts: Sequence[str], start: int = 0) -> Found:
    """`places` are the rising codes of the `texts`, and `start` is the number of the first row."""
    if places:
        rows = np.flatnonzero(np.isin(codes, places))
        distinct = {text: i for i, text in enumerate(dict.fromkeys(texts))}
        own = np.array([distinct[text] for text in texts])[np.searchsorted(places, codes[rows])]
        yield from rows_by_text(list(distinct), start + rows, own).items()
