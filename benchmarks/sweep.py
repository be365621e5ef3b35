"""The default dispatch of every MATPOWER transmission case up to 14,000 buses: about ten minutes.

It fails if a dispatch does harm, or is worse than one with the taps or the shunts fixed.
Name some cases or network files on the command line to run only those.
"""

import sys
import time
from pathlib import Path

from common import matpower_data, sample

import rpd

DATA = matpower_data()
CASES = """
case4gs case5 case9 case14 case24_ieee_rts case30 case_ieee30 case39 case57 case59
case60nordic case_RTS_GMLC case89pegase case118 case145 case_ACTIVSg200 case300 case_ACTIVSg500
case1354pegase case1888rte case1951rte case_ACTIVSg2000 case2383wp case2736sp case2737sop
case2746wop case2746wp case2848rte case2868rte case2869pegase case3012wp case3120sp case3375wp
case6468rte case6470rte case6495rte case6515rte case8387pegase case9241pegase case_ACTIVSg10k
case13659pegase
"""


def is_worse(free, fixed):
    """It cures no more, and loses more."""
    left = [result.violations.query("limit != 'max_loading_percent'") for result in (free, fixed)]
    cures_more = len(free.violations) < len(fixed.violations)
    cures_more |= left[0].excess_pu.sum() < left[1].excess_pu.sum() - 1e-5
    return not cures_more and free.loss_mw > fixed.loss_mw + 1e-5 * abs(fixed.loss_mw)


def main():
    print("| Case | As operated, MW | After | Taps fixed | Violations before | After | s |")
    print("|---" * 7 + "|")
    faults = []
    for name in sys.argv[1:] or sample(CASES.split(), 3):
        case = rpd.load_case(name if Path(name).is_file() else DATA / f"{name}.m")
        begin = time.process_time()
        free = rpd.reactive_dispatch(case, jobs=1)
        seconds, fixed = time.process_time() - begin, {}
        for kind in ("taps", "shunts"):
            if len(case.controls) > len(case.fixing(kind).controls) > 0:
                fixed[kind] = rpd.reactive_dispatch(case, fix=kind, jobs=1)
        results = [free, *fixed.values()]
        if not all(r.violations.inherited.all() for r in results):
            faults.append(f"{name} does harm")
        faults += [
            f"{name} is better with fixed {k}" for k, r in fixed.items() if is_worse(free, r)
        ]
        before = "no flow" if free.operated_loss_mw is None else f"{free.operated_loss_mw:.2f}"
        print(
            f"| {Path(name).name} | {before} | {free.loss_mw:.2f} "
            f"| {fixed.get('taps', free).loss_mw:.2f} | {len(free.base_violations)} "
            f"| {len(free.violations)}{', search failed' * free.search_failed} | {seconds:.1f} |",
            flush=True,
        )
    if faults:
        sys.exit("; ".join(faults))


if __name__ == "__main__":
    main()
