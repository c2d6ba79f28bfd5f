"""Flags, tables and locators for scripts."""

import sys

import numpy as np
import pytest

import hho_dolfinx as hho
from hho_dolfinx.scripting import flags, published


def test_presets_change_defaults_and_petsc_options_pass(monkeypatch, tmp_path):
    def parsed(line):
        monkeypatch.setattr(sys, "argv", ["script", "--output", str(tmp_path), *line.split()])
        presets = {"paper": {"cells": [32], "dt": 0.5}, "3d": {"dt": 2.0}}
        found = flags("", presets, paper=False, case=("2d", "3d"), cells=[4, 8], dt=1.0)
        return found.cells, found.dt

    assert parsed("-hho_reuse_factors 0") == ([4, 8], 1)
    assert parsed("--paper --cells 2 3") == ([2, 3], 0.5)
    assert parsed("--case=3d") == ([4, 8], 2)
    with pytest.raises(SystemExit):
        parsed("--sells 2")


def test_an_unknown_table_or_column_is_refused():
    with pytest.raises(ValueError, match="cavity_centrelines"):
        published("cavity")
    with pytest.raises(ValueError, match="no column 'reynolds'"):
        published("cavity_centrelines", reynolds=100)


@pytest.mark.parametrize(("size", "origin"), [(1, 0), (1e-9, 0), (1e-2, 1e6)])
def test_planes_are_found_in_any_units_and_anywhere(size, origin):
    x = origin + size * np.linspace(0, 1, 11) * [[3 * 0.1], [1], [0]]
    first, last = hho.at(0, origin, origin + 0.3 * size)
    assert np.flatnonzero(first(x)).tolist() == [0]
    assert np.flatnonzero(last(x)).tolist() == [10]
