"""The launch counter on small listings in XLA's syntax, and the comparison of two devices."""

import sys

import numpy as np
import pytest

from experiments.gpu_check import __main__ as command
from experiments.gpu_check import comparison, plugin
from experiments.gpu_check.launches import Listing
from jaxvol.runtime import devices

# A search, whose iteration gathers the batch and makes a pass of 4 × 2 rows to a turn.
TEXT = """HloModule jit_search, is_scheduled=true

%two_more (p: s32[]) -> s32[] {
  %p = s32[] parameter(0)
  %two = s32[] constant(2)
  ROOT %sum = s32[] add(%p, %two)
}

%rows (s.1: (s32[], f64[8])) -> (s32[], f64[8]) {
  %s.1 = (s32[], f64[8]{0}) parameter(0)
  %t.1 = s32[] get-tuple-element(%s.1), index=0
  %x.1 = f64[8]{0} get-tuple-element(%s.1), index=1
  %next = s32[] fusion(%t.1), kind=kLoop, calls=%two_more, metadata={op_name="jit(f)/while(x)"}
  %moved = f64[8]{0} copy(%x.1)
  ROOT %out.1 = (s32[], /*index=1*/f64[8]{0}) tuple(%next, %moved)
}

%test (s.2: (s32[], f64[8])) -> pred[] {
  %s.2 = (s32[], f64[8]{0}) parameter(0)
  %t.2 = s32[] get-tuple-element(%s.2), index=0
  ROOT %goes_on = pred[] custom-call(%t.2), custom_call_target="test"
}

%segment (s.3: (s32[], f64[8])) -> (s32[], f64[8]) {
  %s.3 = (s32[], f64[8]{0}) parameter(0)
  ROOT %inner = (s32[], f64[8]{0}) while(%s.3), condition=%test, body=%rows, KNOWN
}

%fetch (all: f64[8,100]) -> f64[100,8] {
  %all = f64[8,100]{1,0} parameter(0)
  %few = f64[8,3]{1,0} gather(%all, %all), offset_dims={1}
  ROOT %turned = f64[100,8]{1,0} transpose(%all), dimensions={1,0}
}

%cheap (c: f64[8]) -> f64[8] {
  ROOT %c = f64[8]{0} parameter(0)
}

%dear (d: f64[8]) -> f64[8] {
  %d = f64[8]{0} parameter(0)
  %once = f64[8]{0} copy(%d)
  ROOT %twice = f64[8]{0} copy(%once)
}

%iteration (s.4: (s32[], f64[8])) -> (s32[], f64[8]) {
  %s.4 = (s32[], f64[8]{0}) parameter(0)
  %data = f64[100,8]{1,0} fusion(%s.4), kind=kLoop, calls=%fetch
  %either = f64[8]{0} conditional(%s.4, %s.4, %s.4), branch_computations={%cheap, %dear}
  ROOT %pass = (s32[], f64[8]{0}) while(%s.4), condition=%test, body=%segment
}

ENTRY %main (s.5: (s32[], f64[8])) -> (s32[], f64[8]) {
  %s.5 = (s32[], f64[8]{0}) parameter(0)
  %outside = f64[8,100]{1,0} copy(%s.5)
  %view = f64[800]{0} bitcast(%outside)
  ROOT %search = (s32[], f64[8]{0}) while(%s.5), condition=%test, body=%iteration
}
""".replace("KNOWN", 'backend_config={"known_trip_count":{"n":"4"}}')


def test_each_kind_of_loop_is_counted_by_its_rule():
    listing = Listing(TEXT, nobs=100)
    # A segment is 4 turns of 2 launches, and a test. It takes 8 rows, so 100 rows need 13.
    iteration = 1 + 2 + 13 * 9 + 1
    assert [loop[1:] for loop in listing.loops()] == [
        (1, iteration, "unknown", 0),
        (13, 9, "along time", 1),
        (4, 2, "known", 2),
    ]
    assert listing.launches() == 1 + iteration


def test_only_large_moves_inside_the_main_loop_are_listed():
    listing = Listing(TEXT, nobs=100)
    assert list(listing.moves(listing.main_loop().body, 800)) == ["transpose f64[100,8]"]


def test_a_system_with_no_plugin_is_told_so(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert "only for Linux" in plugin.why_missing()
    with pytest.raises(SystemExit, match="only for Linux"):
        plugin.require_linux()


@pytest.mark.parametrize(
    ("found", "expected"),
    [([1.0, np.nan], 0.0), ([1.5, np.nan], 0.25), ([1.0, 2.0], np.inf), ([np.nan] * 2, np.inf)],
)
def test_a_missing_answer_on_one_side_is_a_difference(found, expected):
    assert comparison.difference([[1.0, np.nan]], [found]) == expected


@pytest.mark.parametrize(("error", "status", "verdict"), [(0.0, 0, "agree"), (1e-3, 1, "DIFFER")])
def test_a_stand_in_takes_the_other_schedule(error, status, verdict, monkeypatch, capsys):
    job = comparison.Job(lambda y: [y + error * devices.on_cpu()], 1e-9)
    monkeypatch.setattr(comparison, "JOBS", {"planted": job})
    monkeypatch.setattr(plugin, "has_driver", lambda: True)
    # The other tests of this process keep their programs.
    monkeypatch.setattr(comparison.programs, "forget", lambda: None)
    assert command.main(["--stand-in"]) == status
    text = capsys.readouterr().out
    assert verdict in text
    assert "neither is a GPU's time" in text
