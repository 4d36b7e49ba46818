import json
import os
import shlex

import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.cli.main import main
from tests.support import dax


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command in this process, in a folder with some files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    os.environ["HOME"] = os.environ["USERPROFILE"] = str(tmp_path)
    prices = jv.datasets.dax().rename("Close")
    prices.to_csv("dax.txt")
    prices.to_csv("dax.csv")
    dax().to_csv("returns.csv")
    pd.DataFrame({"@a": prices, "b": prices[:"2003"], "flat": 1.0}).to_csv("many.csv")

    def call(line, code=0):
        assert main(shlex.split(line)) == code, capsys.readouterr().err
        printed = capsys.readouterr()
        call.errors = printed.err
        return json.loads(printed.out) if "--json" in line and code != 2 else printed.out

    return call
