"""The default dispatch of every MATPOWER transmission case up to 14,000 buses: about 20 minutes.

It fails if a case ends with both more loss and more violation than it began with.
Name some cases on the command line to run only those.
"""

import sys
import time

from common import matpower_data, sample

import rpd

DATA = matpower_data()
CASES = """
case4gs case5 case6ww case9 case14 case24_ieee_rts case30 case_ieee30 case39 case57 case59
case60nordic case_RTS_GMLC case89pegase case118 case145 case_ACTIVSg200 case300 case_ACTIVSg500
case1354pegase case1888rte case1951rte case_ACTIVSg2000 case2383wp case2736sp case2737sop
case2746wop case2746wp case2848rte case2868rte case2869pegase case3012wp case3120sp case3375wp
case6468rte case6470rte case6495rte case6515rte case8387pegase case9241pegase case_ACTIVSg10k
case13659pegase
"""


def main():
    print("| Case | Loss before, MW | After | Violations before | After | Inherited | s |")
    print("|---" * 7 + "|")
    harmed = []
    for name in sys.argv[1:] or sample(CASES.split(), 3):
        before = rpd.power_flow(DATA / f"{name}.m")
        if not rpd.load_case(DATA / f"{name}.m").controls:
            print(f"| {name} | {before.loss_mw:.2f} | no controls | | | | |")
            continue
        begin = time.process_time()
        after = rpd.reactive_dispatch(DATA / f"{name}.m", jobs=1)
        seconds = time.process_time() - begin
        old, new = before.violations.excess_pu, after.violations.excess_pu
        if after.loss_mw > before.loss_mw and (len(new) > len(old) or new.sum() > old.sum()):
            harmed.append(name)
        failed = ", search failed" if after.search_failed else ""
        print(
            f"| {name} | {before.loss_mw:.2f} | {after.loss_mw:.2f} | {len(old)} "
            f"| {len(new)}{failed} | {after.violations.inherited.sum()} | {seconds:.1f} |",
            flush=True,
        )
    if harmed:
        sys.exit(f"More loss and more violation: {', '.join(harmed)}")


if __name__ == "__main__":
    main()
