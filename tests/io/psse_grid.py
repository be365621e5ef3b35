"""One small grid in physical terms: written as PSS/E data in any revision and unit code, and
solved by a Y-bus method that shares nothing with the reader."""

import json
from types import SimpleNamespace as Item

import numpy as np
from scipy.optimize import root

BASE = 100.0
KV = {10: 230.0, 20: 230.0, 30: 230.0, 41: 115.0, 42: 115.0, 53: 13.8, 64: 20.0, 75: 33.0}
TABLES = {1: [(0.9, 0.8), (1.0, 1.0), (1.1, 1.3)], 2: [(-20, 1.5), (0, 1.0), (20, 1.4)]}


def winding(bus, ratio=1.0, angle=0.0, **more):
    stated = {"cod": 0, "cont": 0, "range": (0.9, 1.1), "band": (0.9, 1.1), "ntp": 17, "table": 0}
    stated |= {"rates": (200, 220, 240), "nominal": 1.0}
    return Item(bus=bus, ratio=ratio, angle=angle, **(stated | more))


def grid(seed=0, *, zip_loads=False):
    u = np.random.default_rng(seed).uniform

    def z(x):
        return complex(u(0.02, 0.1), u(0.8, 1.2)) * x

    def y():
        return complex(u(1e-3, 3e-3), -u(4e-3, 9e-3))

    def tapped(bus, angle=0.0, **more):
        return winding(bus, u(0.96, 1.04), angle, nominal=u(0.95, 1.05), **more)

    def line(i, j, ckt="1", yi=0j, yj=0j):
        return Item(i=i, j=j, ckt=ckt, z=z(0.05), b=u(0, 0.1), yi=yi, yj=yj, on=1)

    def unit(*windings, ckt="1", mag=0j):
        pairs = [z(0.1), z(0.12), z(0.15)][: 1 if len(windings) == 2 else 3]
        return Item(windings=windings, ckt=ckt, z=pairs, y=mag, stat=1)

    part = 1.0 if zip_loads else 0.0  # they take pandapower many times as long
    shifter = {"cod": 3, "range": (-16, 16), "table": 2}
    return Item(
        lines=[
            *(line(10, 20), line(10, 20, "B"), line(41, 42), line(10, 30)),
            line(20, 30, yi=complex(0.004, -u(0, 0.2)), yj=complex(0.001, -0.03)),
        ],
        units=[
            unit(tapped(41, cod=1, cont=41, band=(1.0, 1.02), table=1), tapped(20), mag=y()),
            unit(tapped(30, u(-4, 4), **shifter), tapped(42), ckt="PS", mag=y()),
            unit(tapped(64, -30), tapped(30), mag=y().conjugate()),
            unit(tapped(42, 30, cod=-1), tapped(75), mag=y()),
            unit(
                tapped(20, 2),
                tapped(42, u(-2, 2), cod=1, cont=42, table=1),
                tapped(53, -30),
                mag=y(),
            ),
        ],
        loads=[
            Item(bus=41, s=complex(u(20, 40), 10), i=part * (8 + 3j), y=part * (5 - 2j)),
            Item(bus=42, s=complex(u(20, 40), 12), i=part * (-6 + 2j), y=part * (6 + 14j)),
            Item(bus=53, s=complex(10, 3), i=0j, y=0j),
            Item(bus=75, s=complex(15, 5), i=0j, y=0j),
        ],
        machines=[
            Item(bus=10, id="1", p=0.0, vs=1.02, ireg=0, q=(-300, 300)),
            Item(bus=64, id="G1", p=30.0, vs=1.01, ireg=30, q=(-200, 200)),
            Item(bus=64, id="G2", p=u(10, 30), vs=1.01, ireg=30, q=(-100, 100)),
        ],
        fixed={20: complex(0.5, u(5, 10))},
        switched=[Item(bus=75, mode=1, band=(0.98, 1.02), mvar=u(0, 5), blocks=[(1, -4), (2, 3)])],
    )


def factor(w):
    if not w.table:
        return 1.0
    return np.interp(w.ratio if w.table == 1 else w.angle, *zip(*TABLES[w.table], strict=True))


def admittances(g):
    """The matrix over the buses and then the star points, and the part of it that is branches."""
    row = {bus: k for k, bus in enumerate(KV)}
    y = np.zeros((len(KV) + sum(len(u.windings) == 3 for u in g.units),) * 2, complex)
    star = len(KV)

    def join(i, ti, j, tj, z):
        ends = np.zeros(len(y), complex)
        ends[i], ends[j] = 1 / ti, -1 / tj
        y[:] += np.outer(ends.conj(), ends) / z

    for line in (line for line in g.lines if line.on):
        i, j = row[line.i], row[line.j]
        join(i, 1, j, 1, line.z)
        y[i, i] += line.yi + 0.5j * line.b
        y[j, j] += line.yj + 0.5j * line.b
    for unit in (unit for unit in g.units if unit.stat):
        at = [row[w.bus] for w in unit.windings]
        t = [w.ratio * np.exp(1j * np.radians(w.angle)) for w in unit.windings]
        y[at[0], at[0]] += unit.y if unit.stat != 4 else 0
        if len(at) == 2:
            join(at[0], t[0], at[1], t[1], unit.z[0] * factor(unit.windings[0]))
            continue
        for k, out in enumerate((4, 2, 3)):
            if unit.stat != out:
                leg = sum(unit.z) / 2 - unit.z[(k + 1) % 3]
                join(at[k], t[k], star, 1, leg * factor(unit.windings[k]))
        star += 1
    for bus, mva in [*g.fixed.items(), *((s.bus, 1j * s.mvar) for s in g.switched)]:
        y[row[bus], row[bus]] += mva / BASE
    return y


def solve(g):
    """The voltage of each bus that has a supply."""
    y, row = admittances(g), {bus: k for k, bus in enumerate(KV)}
    live = np.flatnonzero((y != 0).sum(axis=1) > 1)
    swing, *others = g.machines
    free = [k for k in live if k != row[swing.bus]]

    def voltages(x):
        v = np.full(len(y), swing.vs, complex)
        v[free] = x[: len(free)] + 1j * x[len(free) :]
        return v

    def residual(x):
        v = voltages(x)
        s = v * (y @ v).conj() * BASE
        for load in g.loads:
            vm = abs(v[row[load.bus]])
            s[row[load.bus]] += load.s + load.i * vm + load.y.conjugate() * vm**2
        for m in others:
            k = row[m.bus]
            s[k] = complex(s[k].real - m.p, BASE * (abs(v[row[m.ireg or m.bus]]) - m.vs))
        return np.concatenate([s[free].real, s[free].imag])

    unloaded = np.linalg.solve(y[np.ix_(free, free)], -y[free, row[swing.bus]] * swing.vs)
    found = root(residual, np.concatenate([unloaded.real, unloaded.imag]), tol=1e-13)
    assert np.abs(found.fun).max() < 1e-8
    return {bus: voltages(found.x)[k] for bus, k in row.items() if k in live}


def _transformer(unit, revision, cw, cz, cm):
    """Its lines, each as fields by name."""
    first, buses = unit.windings[0], [w.bus for w in unit.windings]
    bases = (250.0, 80.0, 60.0)
    mag = unit.y.real, unit.y.imag
    if cm == 2 and unit.y.imag < 0:
        own = unit.y * first.nominal**2 * BASE
        mag = own.real * 1e6, abs(own) / bases[0]
    head = dict(zip(("ibus", "jbus", "kbus"), [*buses, 0], strict=False))
    head |= {"ckt": unit.ckt, "cw": cw, "cz": cz, "cm": cm if unit.y.imag < 0 else 1}
    lines = [head | {"mag1": mag[0], "mag2": mag[1], "nmet": 2, "name": "T", "stat": unit.stat}, {}]
    for pair, z, base in zip(("1_2", "2_3", "3_1"), unit.z, bases, strict=False):
        own = z if cz == 1 else z * base / BASE
        r, x = (own.real * base * 1e6, abs(own)) if cz == 3 else (own.real, own.imag)
        lines[1] |= {f"r{pair}": r, f"x{pair}": x, f"sbase{pair}": base}
    for k, w in enumerate(unit.windings, 1):
        scale = {1: 1, 2: KV[w.bus], 3: 1 / w.nominal}[cw]
        line = {f"windv{k}": w.ratio * scale, f"nomv{k}": w.nominal * KV[w.bus]}
        if k == 1 or len(buses) == 3:
            low, high = np.multiply(w.range, 1 if w.cod == 3 else scale).tolist()
            line |= {f"ang{k}": w.angle, **_rates(f"wdg{k}", w.rates, revision)}
            line |= {f"cod{k}": w.cod, f"cont{k}": w.cont} | (
                {f"node{k}": 0} if revision == 35 else {}
            )
            line |= {f"rma{k}": high, f"rmi{k}": low, f"vma{k}": w.band[1], f"vmi{k}": w.band[0]}
            line |= {f"ntp{k}": w.ntp, f"tab{k}": w.table}
        lines.append(line)
    return lines


def _rates(prefix, rates, revision):
    rates = [*rates, *[0] * 9] if revision >= 34 else rates
    return {f"{prefix}rate{k}": float(rate) for k, rate in enumerate(rates, 1)}


def records(g, revision=33, cw=1, cz=1, cm=1):
    """By section: records, as lines, as fields by name."""

    def since(first, **fields):
        return fields if revision >= first else {}

    kinds = {m.bus: 2 for m in g.machines} | {g.machines[0].bus: 3}
    found = {name: [] for name in ("bus", "load", "fixshunt", "generator", "acline", "swshunt")}
    for bus, kv in KV.items():
        own, mva = {"ibus": bus, "name": f"BUS {bus}", "baskv": kv}, g.fixed.get(bus, 0j)
        own["ide"] = kinds.get(bus, 1)
        if revision == 30:
            own |= {"gl": mva.real, "bl": mva.imag}
        elif mva:
            shunt = {"ibus": bus, "shntid": "1", "stat": 1, "gl": mva.real, "bl": mva.imag}
            found["fixshunt"].append(shunt)
        own |= {"area": 1 + bus // 40, "zone": 7, **since(31, owner=1), "vm": 1.0, "va": 0.0}
        found["bus"].append(own | since(33, nvhi=1.09, nvlo=0.91))
    for load in g.loads:
        own = {"ibus": load.bus, "loadid": "L1", "stat": 1, "area": 1, "zone": 1}
        parts = (part for s in (load.s, load.i, load.y) for part in (s.real, s.imag))
        found["load"].append(
            own | dict(zip(("pl", "ql", "ip", "iq", "yp", "yq"), parts, strict=True))
        )
    for m in g.machines:
        own = {"ibus": m.bus, "machid": m.id, "pg": m.p, "qg": 0.0, "qt": m.q[1], "qb": m.q[0]}
        own |= {"vs": m.vs, "ireg": m.ireg, **since(35, nreg=0), "mbase": 100.0, "zr": 0.0, "zx": 1}
        own |= {"rt": 0, "xt": 0, "gtap": 1, "stat": 1, "rmpct": 100.0, "pt": 200.0, "pb": 0.0}
        found["generator"].append(own)
    for line in g.lines:
        own = {"ibus": line.i, "jbus": line.j, "ckt": line.ckt, "rpu": line.z.real}
        own |= {"xpu": line.z.imag, "bpu": line.b, **since(34, name="")}
        own |= _rates("", (150, 180, 210), revision) | {"gi": line.yi.real, "bi": line.yi.imag}
        found["acline"].append(own | {"gj": line.yj.real, "bj": line.yj.imag, "stat": line.on})
    for s in g.switched:
        own = {"ibus": s.bus, **since(35, shntid="S"), "modsw": s.mode, **since(32, adjm=0, stat=1)}
        own |= {"vswhi": s.band[1], "vswlo": s.band[0], "swreg": 0, **since(35, nreg=0)}
        own |= {"rmpct": 100.0, "rmidnt": "", "binit": s.mvar}
        for k, (count, mvar) in enumerate(s.blocks, 1):
            own |= since(35, **{f"s{k}": 1}) | {f"n{k}": count, f"b{k}": float(mvar)}
        found["swshunt"].append(own)
    found = {name: [[own] for own in rows] for name, rows in found.items()}
    found["transformer"] = [_transformer(unit, revision, cw, cz, cm) for unit in g.units]
    found["area"] = [[{"iarea": 1, "isw": 0, "pdes": 0.0, "ptol": 5.0, "arname": "NORTH"}]]
    return found


def order(revision):
    names = "bus load fixshunt generator acline sysswd transformer area twotermdc vscdc impcor "
    names = (names + "ntermdc msline zone iatrans owner facts swshunt gne indmach sub").split()
    later = {"fixshunt": 31, "gne": 32, "indmach": 33, "sysswd": 34, "sub": 34}
    if revision == 36:
        names.insert(names.index("generator"), "voltagedroop")
        names.insert(names.index("acline"), "swdratset")
        names[-1:-1] = ["loadtype", "interface", "interfaceelement"]
    if revision == 30:
        names.remove("swshunt")
        names.insert(names.index("impcor"), "swshunt")
    return [name for name in names if revision >= later.get(name, 0)]


def raw(g, revision=33, *codes, comma=", ", **more):
    """`more` has further lines for a section, by its name."""
    found = records(g, revision, *codes)
    lines = [f"0, {BASE}, {revision}, 0, 0, 50.0 / a comment", "A title, with 'a quote", ""]
    if revision >= 34:
        lines += ["GENERAL, THRSHZ=0.0001", 'RATING, 1, "RATE1", "NORMAL"', "0", "@! I, 'NAME'"]
    for section in order(revision):
        for line in (line for record in found.get(section, ()) for line in record):
            cells = (f"'{v:2}'" if isinstance(v, str) else str(v) for v in line.values())
            lines.append(comma.join(cells))
        for number, points in TABLES.items() if section == "impcor" else ():
            cells = [(*point, 0.0) if revision >= 34 else point for point in [*points, (0, 0)]]
            lines.append(comma.join(map(str, [number, *(x for cell in cells for x in cell)])))
        lines += [*more.get(section, "").splitlines(), f"0 / that was {section}"]
    return "\n".join([*lines, "Q", ""])


def rawx(g, *codes):
    network = {"caseid": {"fields": ["ic", "sbase", "rev", "nxfrat"], "data": [0, BASE, 35, 0]}}
    for section, rows in records(g, 35, *codes).items():
        rows = [{name: v for line in record for name, v in line.items()} for record in rows]
        fields = sorted({name for row in rows for name in row})
        network[section] = {"fields": fields, "data": [[r.get(f) for f in fields] for r in rows]}
    points = [[number, *point, 0.0] for number, own in TABLES.items() for point in own]
    network["impcor"] = {"fields": ["itable", "tap", "refact", "imfact"], "data": points}
    return json.dumps({"network": network}).replace("], [", "],\n[").replace("}, ", "},\n")


def saved(folder, text, name=None):
    path = folder / (name or ("grid.rawx" if text.startswith("{") else "grid.raw"))
    path.write_bytes(text.encode())
    return path


def voltages(result):
    buses = result.buses.dropna(subset="vm_pu")
    return dict(zip(buses.bus, buses.vm_pu * np.exp(1j * np.radians(buses.va_degree)), strict=True))
