"""A small network with something for every key of a set-up and every kind of setting."""

from functools import cache

import pandapower as pp

from rpd.grid.copies import copy_net
from tests.flow.plain import add_trafo
from tests.stability import nets


@cache
def _built():
    net = nets.grid([1, 2, 3])
    pp.create_buses(net, 3, [20, 20, 10], index=[4, 5, 6])
    for a, b in [(1, 2), (1, 2), (2, 3)]:
        nets.line(net, a, b, r=0.02)
    add_trafo(net, 3, 4, tap_pos=1)
    add_trafo(net, 3, 4, tap_changer_type="Ideal", tap_step_percent=0, tap_step_degree=1)
    pp.create_transformer_from_parameters(net, 2, 4, 40, 100, 20, 0.4, 11, 20, 0.1)
    pp.create_transformer3w_from_parameters(
        net, 2, 5, 6, 100, 20, 10, 60, 30, 30, 10, 10, 10, 0.3, 0.3, 0.3, 0, 0
    )
    pp.create_loads(net, [3, 4], [20, 10], [5, 4])
    pp.create_motor(net, 6, 2, 0.8)
    pp.create_gen(net, 3, 30, 1.01, scaling=0.5)
    pp.create_sgen(net, 5, 2, 0.5)
    pp.create_shunt(net, 4, -6, 0.1, vn_kv=40, step=2, max_step=3)
    return net


def substation():
    return copy_net(_built())
