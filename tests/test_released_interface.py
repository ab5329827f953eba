"""A program written against a release keeps working."""

import json

import pytest
from released_interface import FOLDER, interface


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_every_released_name_argument_and_column_is_still_there(path):
    then, now = json.loads(path.read_text()), interface()
    for name, old in then["names"].items():
        new = now["names"][name]
        if old:
            assert new["positional"][: len(old["positional"])] == old["positional"], name
            assert set(old["keyword"]) <= {*new["keyword"], *new["positional"]}, name
            assert set(new["required"]) <= set(old["required"]), name
    for name, (index, columns) in then["tables"].items():
        assert now["tables"][name][0] == index, name
        assert now["tables"][name][1][: len(columns)] == columns, name
