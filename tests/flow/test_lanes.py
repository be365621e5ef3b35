import json
import os
import subprocess
import sys

import numpy as np

SCRIPT = """
import json
import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.points import Points

# Nine outages fill one register of lanes and start the next. Without JIT, more only cost time.
case = rpd.load_case("ieee14-orpd")
named = ["1-2", "2-3", "4-7", "7-8", "9-14", "6-13", "4-9+5-6", "gen at 2", "gen at 6"]
evaluator = compile_case(case)
overflowing = evaluator.present[None].repeat(2, axis=0)
overflowing[1, 0] = 1e200
outages = rpd.screen_contingencies(case, outages=named, confirm=0, jobs=1).outages
outages = outages.sort_values("name")
print(json.dumps({
    "fast": evaluator.engine.name == "fast",
    "loss": evaluator.fast.solve(Points(settings=overflowing)).loss_mw.tolist(),
    "eigenvalues": outages.min_eigenvalue.tolist(),
    "voltages": outages.min_vm_pu.tolist(),
    "sensitivities": rpd.modal_analysis(case).buses.percent_per_mvar.tolist(),
}))
"""


def test_the_kernels_give_the_same_answers_without_compiling(capsys):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-W", "always::RuntimeWarning", "-c", SCRIPT]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.stderr == ""
    exec(SCRIPT, {})
    plain, compiled = json.loads(run.stdout), json.loads(capsys.readouterr().out)
    assert plain.pop("fast") and compiled.pop("fast")
    assert np.isnan(plain["loss"]).tolist() == [False, True]
    for name, values in compiled.items():
        np.testing.assert_allclose(plain[name], values, rtol=1e-8, err_msg=name)
