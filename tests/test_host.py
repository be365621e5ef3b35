"""rpd inside another program, with that program's threads."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib as mpl
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import rpd
from rpd.core.host import guarded, ignoring_warnings, in_new_thread
from rpd.parallel import Pool


def overlap(within):
    """Two threads call `within(body)`, and the first to enter is the first to leave."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        within(lambda: (first_in.set(), second_in.wait(1)))
        first_out.set()

    with ThreadPoolExecutor(1) as executor:
        done = executor.submit(first)
        assert first_in.wait(60)
        within(lambda: (second_in.set(), first_out.wait(10)))
        done.result()


@pytest.mark.filterwarnings("error")
def test_threads_that_ignore_warnings_leave_no_filter():
    def within(body):
        with ignoring_warnings():
            body()
            warnings.warn("a library's remark", stacklevel=1)

    before = list(warnings.filters)
    overlap(within)
    assert warnings.filters == before


@pytest.mark.filterwarnings("error")
def test_other_threads_and_other_categories_still_warn():
    with ignoring_warnings(UserWarning), ThreadPoolExecutor(1) as executor:
        assert isinstance(executor.submit(warnings.warn, "the host's").exception(), UserWarning)
        with pytest.raises(FutureWarning):
            warnings.warn("another kind", FutureWarning, stacklevel=1)


def test_a_librarys_own_filter_is_not_left_behind_either():
    @guarded
    def within(body):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            body()

    before = list(warnings.filters)
    overlap(within)
    assert warnings.filters == before


def test_a_filter_that_the_program_adds_during_a_study_stays():
    guarded(warnings.simplefilter)("error", BytesWarning)
    assert warnings.filters[0] == ("error", None, BytesWarning, None, 0)


def test_only_the_command_line_swaps_the_warning_filters():
    package = Path(rpd.__file__).parent
    found = [p for p in package.rglob("*.py") if "catch_warnings(" in p.read_text("utf-8")]
    assert found == [package / "cli" / "console.py"]


def test_maps_in_threads_keep_one_blas_thread_and_give_the_others_back():
    def blas():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def within(body):
        assert Pool(1).map(lambda _: (body(), blas())[1], [0], stage="s")[0] <= {1}

    limit = in_new_thread(lambda: threadpool_limits(2))
    try:
        before = blas()
        overlap(within)
        assert blas() == before
    finally:
        in_new_thread(limit.restore_original_limits)


def test_figures_in_threads_leave_matplotlibs_style(monkeypatch):
    from rpd.report import figures
    from rpd.report.page import page_of

    picture = page_of(rpd.power_flow("ieee14")).pictures[0]

    def within(body):
        monkeypatch.setattr(figures, "_draw", lambda *_: body())
        figures.picture_png(picture)

    before = mpl.rcParams.copy()
    overlap(within)
    assert [key for key in figures._STYLE if mpl.rcParams[key] != before[key]] == []
