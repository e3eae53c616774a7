"""A benchmark's results on file, so that it can resume."""

import json
from pathlib import Path


class Results:
    """Those in `folder`, and in the file `recorded` of results/. A case is a function and its arguments."""

    def __init__(self, folder, recorded):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.path = folder, folder / "results.jsonl"
        self.recorded = Path(__file__).parent / "results" / recorded
        self.path.touch()

    def known(self, part, *arguments):
        paths = filter(Path.exists, (self.recorded, self.path))
        rows = [json.loads(line) for path in paths for line in path.read_text().splitlines()]
        return next((row for row in rows[::-1] if row.pop("case") == [part.__name__, *arguments]), None)

    def of(self, part, *arguments):
        """The result of a case, which is run unless it is known."""
        if self.known(part, *arguments) is None:
            row = {"case": [part.__name__, *arguments]} | part(*arguments, self)
            with self.path.open("a") as file:
                print(json.dumps(row), file=file)
        return self.known(part, *arguments)
