"""JSON that strict parsers accept."""

import json
import re
from typing import Any

_STRING_OR_NOT_FINITE = re.compile(r'"(?:[^"\\]|\\.)*"|Infinity|NaN')


def json_line(record: dict[str, Any]) -> str:
    """JSON has no word for infinity, but 1e999 is a valid number that reads as one. NaN becomes null."""
    words = {"Infinity": "1e999", "NaN": "null"}
    return _STRING_OR_NOT_FINITE.sub(lambda match: words.get(match[0], match[0]), json.dumps(record, default=str))
