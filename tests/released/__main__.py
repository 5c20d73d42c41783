"""`python -m tests.released > tests/released/RELEASE.json` records what a release offers."""

import json
import tempfile
from pathlib import Path

from tests.released.describe import describe


def as_json(description):
    """A line for each member."""

    def lines(members):
        return ",".join(f"\n    {json.dumps(name)}: {json.dumps(facts)}" for name, facts in members.items())

    subjects = [f"  {json.dumps(subject)}: {{{lines(members)}\n  }}" for subject, members in description.items()]
    return "{\n" + ",\n".join(subjects) + "\n}"


with tempfile.TemporaryDirectory() as folder:
    print(as_json(describe(Path(folder))))
