import ctypes
import errno
import io
import json
import logging
import os
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer

import rpd
from rpd.cli import console, main
from rpd.cli.options import run_command, with_flags
from rpd.core import progress
from rpd.core.options import Flag, ParallelOptions
from rpd.errors import RpdError
from rpd.parallel import Pool
from tests.report import toy


@pytest.fixture
def study(monkeypatch):
    """Adds `rpd toy`, a study of four runs. The test sets what each run does."""
    toy.install(monkeypatch)
    study = SimpleNamespace(ran=[], each=lambda run: None, feasible=True)

    def one(run):
        study.each(run)
        study.ran.append(run)
        return run

    def toy_study(*, seed, resume, checkpoint=None):
        pool = Pool(1, None, checkpoint, resume, {"seed": seed})
        found = pool.map(one, range(seed, seed + 4), stage="Runs", keep_partial=True)
        return toy.toy(loss_mw=float(sum(found)), feasible=study.feasible)

    @with_flags(ParallelOptions.flags("resume"), seed=Flag(1, "The first run."))
    def command(**options):
        run_command("toy_study", **options)

    monkeypatch.setattr(rpd, "toy_study", toy_study, raising=False)
    app = typer.Typer(pretty_exceptions_enable=False)
    app.callback()(lambda: None)
    app.command("toy")(command)
    monkeypatch.setattr(main, "app", app)
    return study


def failing(at, error):
    def each(run):
        if run == at:
            raise error

    return each


def test_json_stands_alone_and_libraries_are_quiet(cli, study, caplog, recwarn):
    def noisy(run):
        logging.getLogger("pandapower").error("litter")
        warnings.warn("litter", stacklevel=1)
        print("printed")

    study.each = noisy
    done = cli("toy", "--json")
    answer = json.loads(done.out, parse_constant=pytest.fail)
    assert (done.status, answer["format_version"], answer["loss_mw"]) == (0, 1, 10)
    assert "Note: Limits were assumed." in done.err
    assert not caplog.records and not recwarn.list


@pytest.mark.skipif(os.name != "posix", reason="calls the C library")
def test_what_a_compiled_solver_prints_is_dropped(capfd):
    libc = ctypes.CDLL(None)
    with console.quiet_libraries():
        libc.printf(b"litter")
    libc.printf(b"later")
    libc.fflush(None)
    assert capfd.readouterr().out == "later"


def test_no_solution_is_shown_and_saved_with_status_3(cli, study, tmp_path):
    study.feasible = False
    done = cli("toy", "--out", tmp_path)
    assert done.status == 3 and done.out.startswith("The loss is 10.000 MW.")
    assert (tmp_path / "report.html").exists() and not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "done"], "already holds a result"),
        (["--out", "done", "--resume"], "nothing to resume"),
        (["--out", "done/result.json"], "is a file"),
        (["--out", "done/result.json/below", "--force"], "is a file"),
        (["--out", "x" * 300], "cannot be written"),
        (["--resume"], "--resume needs --out"),
    ],
)
def test_out_is_checked_before_the_work(cli, study, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    toy.toy().save("done")
    refused = cli("toy", *arguments)
    assert refused.status == 2 and message in refused.err
    assert not study.ran and not refused.out


def test_a_read_only_folder_is_refused_before_the_work(cli, study, tmp_path, monkeypatch):
    def refuse(**_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # root would write there regardless
    assert "Permission denied" in cli("toy", "--out", tmp_path).err
    assert not study.ran


def test_an_interrupted_experiment_resumes_to_the_same_files(cli, study, tmp_path):
    whole, out = tmp_path / "whole", tmp_path / "out"
    cli("toy", "--out", whole)
    study.each = failing(3, KeyboardInterrupt())
    stopped = cli("toy", "--out", out, "--json")
    assert (stopped.status, stopped.json["loss_mw"]) == (130, 3) and "--resume" in stopped.err
    assert "interrupted" in (out / "result.json").read_text()

    study.each, study.ran = lambda run: None, []
    assert "Continue it with --resume" in cli("toy", "--out", out).err
    assert "seed was 1 and is now 2" in cli("toy", "--out", out, "--resume", "--seed", 2).err
    assert cli("toy", "--out", out, "--resume").status == 0 and study.ran == [3, 4]
    assert {p.name: p.read_bytes() for p in out.iterdir()} == {
        p.name: p.read_bytes() for p in whole.iterdir()
    }


def test_force_starts_an_interrupted_experiment_again(cli, study, tmp_path):
    study.each = failing(3, KeyboardInterrupt())
    cli("toy", "--out", tmp_path)
    assert cli("toy", "--out", tmp_path, "--force", "--seed", 5, "--json").json["loss_mw"] == 26


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(KeyboardInterrupt(), 130, "Interrupted.\n"), (RpdError("It died."), 1, "Error: It died.\n")],
)
def test_a_stop_without_a_result_has_no_traceback(cli, study, error, status, message):
    study.each = failing(1, error)
    stopped = cli("toy")
    assert (stopped.status, stopped.out) == (status, "") and stopped.err.endswith(message)


def test_the_answer_and_the_runs_outlive_a_full_disk(cli, study, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("rpd.report.store.write_files", full)
        failed = cli("toy", "--out", tmp_path, "--json")
    assert (failed.status, failed.json["loss_mw"]) == (2, 10) and "No space left" in failed.err
    assert cli("toy", "--out", tmp_path, "--resume").status == 0 and len(study.ran) == 4


def test_a_closed_pipe_is_no_error_and_the_result_is_saved(cli, study, tmp_path, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert cli("toy", "--out", tmp_path).status == 0
    assert (tmp_path / "result.json").exists()


def test_any_encoding_can_show_any_name():
    stream = io.TextIOWrapper(io.BytesIO(), "ascii", newline="\n")
    console.write("Süd", stream)
    assert stream.buffer.getvalue() == b"S\\xfcd\n"


def test_the_report_has_the_command_that_repeats_the_run(cli, study, tmp_path, monkeypatch):
    arguments = ["toy", "--out", str(tmp_path), "--seed", "3", "--json"]
    monkeypatch.setattr(sys, "argv", [str(Path("bin", "rpd")), *arguments])
    cli(*arguments)
    assert "<pre>rpd toy --seed 3</pre>" in (tmp_path / "report.html").read_text("utf-8")


def test_a_log_gets_few_lines_of_progress(capsys, monkeypatch):
    clock = iter(range(601))
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with console.showing_progress():
        for done in range(600):
            progress.report("Runs", done, 600)
    lines = capsys.readouterr().err.splitlines()
    assert 3 <= len(lines) <= 10 and lines[0] == "Runs: 1 of 600"


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with console.showing_progress():
        progress.report("[red]Runs", 2, 30)
    shown = capsys.readouterr().err
    assert "[red]Runs" in shown and "2 of 30" in shown


@pytest.mark.parametrize("terminal", [False, True])
def test_an_announcement_comes_once_and_beside_the_answer(study, cli, monkeypatch, terminal):
    if terminal:
        monkeypatch.setattr(console, "_log", console._bar)
    study.each = lambda run: progress.announce("Compiling [it].")
    done = cli("toy", "--json")
    assert done.err.count("Compiling [it].") == 1
    assert done.json["loss_mw"] == 10
