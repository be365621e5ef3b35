"""A feeder with all that a map marks, and with names that try to be markup."""

import pandapower as pp

HOSTILE = [
    "</script><script>document.title='hit'</script>",
    "<img src=http://127.0.0.1:9/x onerror=\"document.title='hit'\">",
    "<a href='http://127.0.0.1:9/'>&amp;",
    "<b>%{x}</b> $x^$ <!--",
    "=1+1",
]
LENGTH = 80  # buses in a row, behind the transformer


def feeder():
    """Bus 0 feeds buses 100 to 179 in a row. Lines have the index of the bus that they end at."""
    net = pp.create_empty_network(name=HOSTILE[0])
    pp.create_bus(net, 110, index=0, name="Grid", min_vm_pu=0.9, max_vm_pu=1.1)
    names = [f"Farm {k}" for k in range(LENGTH)]
    names[-len(HOSTILE) :] = HOSTILE[::-1]
    names[40] = "Mill Road"
    row = range(100, 100 + LENGTH)
    pp.create_buses(net, LENGTH, 20, index=row, name=names, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(net, 0, 100, 4, 110, 20, 0.3, 10, 0, 0, name=HOSTILE[1])
    cable = {"r_ohm_per_km": 0.3, "x_ohm_per_km": 0.15, "c_nf_per_km": 0, "max_i_ka": 0.3}
    pp.create_lines_from_parameters(net, row[:-1], row[1:], 0.15, index=row[1:], **cable)
    pp.create_line_from_parameters(net, 110, 170, 2, index=500, **cable)
    pp.create_switch(net, 170, 500, "l", closed=False)
    pp.create_loads(net, row[1:], p_mw=0.07, q_mvar=0.025)
    pp.create_sgen(net, 150, p_mw=0.1)
    return net
