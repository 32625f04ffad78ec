"""The record from which a study resumes: a line of JSON for each run, on disk as soon as it ends."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from grid import InputError

FORMAT_VERSION = 1
Rows = list[dict[str, Any]]


class Journal:
    """`finished` holds the rows of each run by its key. A line that was cut short is passed over."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self.finished: dict[str, Rows] = {}
        file.parent.mkdir(parents=True, exist_ok=True)
        for line in file.read_bytes().splitlines() if file.exists() else ():
            version = FORMAT_VERSION
            with contextlib.suppress(ValueError, LookupError, TypeError):
                entry = json.loads(line)
                version = entry["format_version"]
                if all(row["status"] != "failed" for row in entry["rows"]):  # a failed run is tried again
                    self.finished[entry["key"]] = entry["rows"]
            if version != FORMAT_VERSION:
                raise InputError(f"{file}: it has format {version}, and this ndae reads format {FORMAT_VERSION}")

    def add(self, key: str, rows: Rows) -> None:
        """Record a run."""
        self.finished[key] = rows
        with self._file.open("a", encoding="utf-8") as stream:
            stream.write("\n" + json.dumps({"format_version": FORMAT_VERSION, "key": key, "rows": rows}))
            stream.flush()
            os.fsync(stream.fileno())
