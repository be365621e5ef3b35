"""Builds the wheel, and runs the README's dispatch from it in a folder outside the checkout.

The dependencies are those of the running Python. The wheel's files come before them on the path.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
WHERE = "import rpd.io.catalogue as c; print(c.__file__); print(c.DATA)"
BEST_KNOWN_MW = 4.8424


def install(folder):
    site = folder / "site"
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
    (wheel,) = folder.glob("*.whl")
    subprocess.run([*PIP, "install", "--no-deps", "--target", site, wheel], check=True)
    return site


def main(folder):
    site = install(folder)

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(command, cwd=folder, env=environment, text=True)

    for path in run(sys.executable, "-c", WHERE).splitlines():
        assert Path(path).is_relative_to(site), f"{path} is not from the wheel"

    rpd, out = site / "bin" / "rpd", folder / "results"
    printed = run(rpd, "dispatch", "ieee30-orpd", "--bound", "--out", out)
    assert list(site.rglob("*.nbi")), "the kernels that ran were not the wheel's"

    result = json.loads((out / "result.json").read_text("utf-8"))
    loss, bound = result["loss_mw"], result["lower_bound_mw"]
    assert result["feasible"]
    assert 0.995 * loss < bound <= loss < BEST_KNOWN_MW + 1e-4, (bound, loss)
    assert all((out / name).stat().st_size for name in result["files"])
    report = (out / "report.html").read_text("utf-8")
    assert "4.84" in printed and "4.84" in report and "<img" in report and "<table" in report
    print(f"The wheel dispatches ieee30-orpd to {loss:.4f} MW, with a bound of {bound:.4f}.")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch).resolve())
