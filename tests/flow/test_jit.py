import shutil
import subprocess
import sys

from rpd.flow import jit

SUBROUTINE = "from rpd.jit import subroutine\n{}\n@subroutine\ndef {}(x):\n    return {}\n"
KERNEL = """
from rpd import middle
from rpd.jit import compiled
from rpd.numbers import OFFSET

@compiled
def kernel(x):
    return middle.middle(x) + OFFSET
"""


def test_a_cached_kernel_follows_the_files_that_it_imports(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_DISABLE_JIT", raising=False)
    package = tmp_path / "rpd"
    package.mkdir()
    shutil.copy(jit.__file__, package)
    (package / "__init__.py").touch()
    (package / "core.py").write_text("class progress:\n    announce = print\n")
    (package / "kernel.py").write_text(KERNEL)
    middle = SUBROUTINE.format("from rpd.inner import inner", "middle", "inner(x)")
    (package / "middle.py").write_text(middle)

    def answer_and_cache_hits(inner, offset):
        (package / "inner.py").write_text(SUBROUTINE.format("", "inner", inner))
        (package / "numbers.py").write_text(f"OFFSET = {offset}")
        script = "from rpd.kernel import kernel; print(kernel(10), len(kernel.stats.cache_hits))"
        command = [sys.executable, "-B", "-c", script]
        *announced, last = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
        answer, hits = last.split()
        assert any(line.startswith("Compiling") for line in announced) == (hits == "0")
        return [answer, hits]

    assert answer_and_cache_hits("2 * x", 1) == ["21", "0"]
    assert answer_and_cache_hits("2 * x", 1) == ["21", "1"]
    assert answer_and_cache_hits("3 * x", 1) == ["31", "0"]
    assert answer_and_cache_hits("3 * x", 2) == ["32", "0"]
