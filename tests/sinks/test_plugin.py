"""Sinks of other packages can watch a run, but not harm it."""

import json
from typing import ClassVar

import numpy as np
import pytest

from edgehsi.cli.main import execute
from edgehsi.plugins import EdgehsiError, InputError, Sink
from tests.commands import cli, cli_json, refusal
from tests.support import read_map

LIVE = ("--rate", 2000, "--max-age-ms", 30_000)


class Probe(Sink):
    """Misbehaves at line 10, in the way that its URL's option `fault` names."""

    closed: ClassVar[list] = []

    def __init__(self, address):
        self.fault = address.options.get("fault")
        self.lines = 0

    def check(self, run):
        if self.fault == "refuse":
            raise InputError(f"It takes 2 classes, not {len(run.classes)}.")

    def labelled(self, labelled):
        if self.lines == 10 and self.fault == "raise":
            raise OSError("the broker has gone")
        if self.lines == 10 and self.fault == "relabel":
            labelled.result.labels[:] = 9
        self.lines += 1

    def raw(self, line):
        if self.lines == 10 and self.fault == "overwrite":
            line.data[:] = 0

    def end(self, report, keep):
        report["dropped"]["late"] = 99

    def facts(self):
        if self.lines >= 10 and self.fault == "facts":
            return {"lines": object()}
        return {"lines": self.lines}

    def close(self):
        self.closed.append(self)


@pytest.fixture(autouse=True)
def registered(tmp_path, monkeypatch):
    site = tmp_path / "site"
    (site / "probe-1.0.dist-info").mkdir(parents=True)
    (site / "probe-1.0.dist-info" / "METADATA").write_text("Name: probe\nVersion: 1.0\n")
    entries = f"[edgehsi.sinks]\nprobe = {__name__}:Probe\nother = builtins:str\n"
    (site / "probe-1.0.dist-info" / "entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend(site)
    Probe.closed.clear()


def test_each_sink_reports_under_its_own_url_and_changes_nothing_else(scan):
    report = cli_json(*scan.run, "--sink", "probe://a", "--sink", "probe://user:secret@b?token=secret")
    assert report["sinks"] == [
        {"url": url, "lines": 60, "failure": None, "missed_lines": 0} for url in ("probe://a", "probe://b")
    ]
    assert (report["dropped"]["late"], report["alarms"], len(Probe.closed)) == (0, [], 2)


@pytest.mark.parametrize(
    ("fault", "told"),
    [("raise", "the broker has gone"), ("relabel", "read-only"), ("overwrite", "read-only"), ("facts", "JSON")],
)
def test_a_live_run_outlasts_a_failing_sink_and_says_so(scan, tmp_path, fault, told):
    out = tmp_path / "map.hdr"
    done = cli(*scan.run, *LIVE, "--sink", f"probe://?fault={fault}", "--out", out, "--json", code=1)
    report = json.loads(done.stdout)
    assert np.array_equal(read_map(out), scan.truth)
    assert report["alarms"] == [report["sinks"][0]["failure"]]
    assert told in report["alarms"][0]
    assert f"error: {report['alarms'][0]}" in done.stderr
    assert fault == "facts" or report["sinks"][0]["missed_lines"] == 50
    assert len(Probe.closed) == 1


def test_debug_shows_where_a_sink_of_a_live_run_failed(scan, capsys):
    with pytest.raises(EdgehsiError, match="the broker has gone"):
        execute(["--debug", *map(str, (*scan.run, *LIVE)), "--sink", "probe://?fault=raise"])
    assert 'raise OSError("the broker has gone")' in capsys.readouterr().err


def test_a_failing_sink_stops_the_run_of_a_file(scan, tmp_path):
    done = cli(*scan.run, "--sink", "probe://?fault=raise", "--out", tmp_path / "map.hdr", code=1)
    assert "error: The sink probe:// failed with OSError: the broker has gone" in done.stderr
    assert not (tmp_path / "map.hdr").exists()


def test_refusals(scan):
    assert "It takes 2 classes, not 4" in refusal(*scan.run, "--sink", "probe://?fault=refuse")
    assert len(Probe.closed) == 1
    assert "Did you mean 'probe'" in refusal(*scan.run, "--sink", "prob://")
    assert "named by a URL" in refusal(*scan.run, "--sink", "probe")
    assert "but returned str" in refusal(*scan.run, "--sink", "other://", code=1)
