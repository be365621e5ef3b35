"""pandapower's power flow, as the tests' reference."""

import pandapower as pp

from rpd.flow.reference.start import default_start


def runpp(net, **options):
    """Plain `runpp`, without numba's seconds of compiling, and told its own usual start."""
    start = {} if {"init", "init_vm_pu"} & options.keys() else default_start(net)
    pp.runpp(net, numba=False, lightsim2grid=False, **start, **options)
