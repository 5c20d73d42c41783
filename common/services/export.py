"""Block reports as JSON and as CSV, the same from the dashboard and from the command line."""

import csv
import io
import json
import re
from collections.abc import Sequence

from qkdpost.common.errors import printable
from qkdpost.common.reports import BlockReport

COLUMNS = [name for name in BlockReport.model_fields if name not in ("intensities", "rests_on", "forgery_probability")]

# Where a spreadsheet would begin a formula. In much of Europe it also starts a cell at each semicolon, quoted or not.
FORMULA_START = re.compile(r"""(^|;)(?=[\s"]*[=+\-@＝＋－＠])""")


def as_json(reports: Sequence[BlockReport], indent: int | None = None) -> str:
    return json.dumps({"blocks": [report.model_dump() for report in reports]}, indent=indent, allow_nan=False)


def as_csv(reports: Sequence[BlockReport]) -> str:
    """A row for each block. A decoy link has five more columns for each intensity, before the last two."""
    rows = [_row(report) for report in reports]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys([*COLUMNS, *(name for row in rows for name in row)])))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _row(report: BlockReport) -> dict[str, object]:
    row = report.model_dump(include=set(COLUMNS)) | {"warnings": " | ".join(report.warnings)}
    for number, counts in enumerate(report.intensities, start=1):
        row |= {f"{name}_{number}": value for name, value in counts}
    row["rests_on"] = " | ".join(
        f"{each.item}, {each.status}, {each.paid_bits} bits: {each.detail}" for each in report.rests_on
    )
    row["forgery_probability"] = report.forgery_probability
    return {name: _as_text(value) if isinstance(value, str) else value for name, value in row.items()}


def _as_text(words: str) -> str:
    """Reasons quote file names and the peer."""
    return FORMULA_START.sub(r"\1'", printable(words, len(words)))
