"""PSS/E files in a folder: whether their stored states are solutions, whether rpd finds them, and
the time and memory that reading takes.

The mismatch comes from an admittance matrix that is built here from the records. It shares only
the splitting into fields with the reader.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import QUICK
from readers import measure
from scipy import sparse

import rpd
from rpd.io.psse.reader import parsed
from rpd.io.text import read_text


class StoredState:
    """A file's admittances and powers at its stored voltages, in per unit."""

    def __init__(self, path):
        self.file = file = parsed(read_text(path), str(path)).file
        buses = file["bus"]
        self.base = file["caseid"].numbers("sbase", 100)[0]
        self.number, self.kv = buses.whole("ibus"), buses.numbers("baskv", 0)
        self.row = {number: k for k, number in enumerate(self.number)}
        self.v = list(buses.numbers("vm", 1) * np.exp(1j * np.radians(buses.numbers("va", 0))))
        self.entries, self.stars = [], []
        self.shunts(np.arange(len(buses)), self.pair(buses, "gl", "bl") / self.base)
        fixed, switched = self.running("fixshunt"), self.running("swshunt")
        self.shunts(self.at(fixed), self.pair(fixed, "gl", "bl") / self.base)
        self.shunts(self.at(switched), 1j * switched.numbers("binit", 0) / self.base)
        for section in ("acline", "sysswd"):
            self.lines(self.running(section))
        self.transformers(self.running("transformer"))

    def running(self, section):
        return self.file[section].where(self.file[section].whole("stat", 1) != 0)

    def at(self, records, name="ibus"):
        return np.array([self.row[abs(bus)] for bus in records.whole(name)], dtype=int)

    def pair(self, records, real, imaginary):
        return records.numbers(real, 0) + 1j * records.numbers(imaginary, 0)

    def shunts(self, at, y):
        self.entries += zip(at, at, y, strict=True)

    def series(self, i, j, z, ti=1, tj=1):
        self.entries += [(i, i, 1 / z / abs(ti) ** 2), (i, j, -1 / z / np.conj(ti) / tj)]
        self.entries += [(j, j, 1 / z / abs(tj) ** 2), (j, i, -1 / z / np.conj(tj) / ti)]

    def lines(self, lines):
        i, j, half = self.at(lines), self.at(lines, "jbus"), 0.5j * lines.numbers("bpu", 0)
        self.shunts(i, half + self.pair(lines, "gi", "bi"))
        self.shunts(j, half + self.pair(lines, "gj", "bj"))
        for ends in zip(i, j, self.pair(lines, "rpu", "xpu"), strict=True):
            self.series(*ends)

    def transformers(self, units):
        if ((units.whole("cz", 1) == 3) | (units.whole("cm", 1) == 2)).any():
            raise NotImplementedError("test data (CZ 3, CM 2)")
        if any(units.whole(f"tab{k}", 0).any() for k in "123"):
            raise NotImplementedError("impedance correction")
        self.shunts(self.at(units), self.pair(units, "mag1", "mag2"))
        three = units.whole("kbus", 0) != 0
        two, three = units.where(~three), units.where(three)
        (i, ti), (j, tj) = self.winding(two, 1), self.winding(two, 2)
        for unit in zip(i, j, self.impedance(two, "1_2"), ti, tj, strict=True):
            self.series(*unit)
        z12, z23, z31 = (self.impedance(three, pair) for pair in ("1_2", "2_3", "3_1"))
        legs = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
        stars = len(self.v) + np.arange(len(three))
        for number, leg, out in zip((1, 2, 3), legs, (4, 2, 3), strict=True):
            bus, ratio = self.winding(three, number)
            for k in np.flatnonzero(three.whole("stat", 1) != out):
                self.series(bus[k], stars[k], leg[k], ratio[k])
        self.v += [0j] * len(three)
        self.stars = stars

    def winding(self, units, number):
        bus = self.at(units, ("ibus", "jbus", "kbus")[number - 1])
        code, kv = units.whole("cw", 1), np.where(self.kv[bus] > 0, self.kv[bus], 1)
        nominal, ratio = units.numbers(f"nomv{number}", 0), units.numbers(f"windv{number}", 1)
        ratio = np.where(code == 2, ratio / kv, ratio)
        ratio = np.where((code == 3) & (nominal > 0), ratio * nominal / kv, ratio)
        return bus, ratio * np.exp(1j * np.radians(units.numbers(f"ang{number}", 0)))

    def impedance(self, units, pair):
        own = np.where(
            units.whole("cz", 1) == 2, units.numbers(f"sbase{pair}", self.base), self.base
        )
        return self.pair(units, f"r{pair}", f"x{pair}") * self.base / own

    def mismatch_mva(self):
        """At each bus, and NaN where a DC line or a FACTS device ends."""
        i, j, values = zip(*self.entries, strict=True)
        y, v = sparse.csr_array((values, (i, j)), shape=(len(self.v),) * 2), np.array(self.v)
        v[self.stars] = -(y @ v)[self.stars] / y.diagonal()[self.stars]
        mva = (v * np.conj(y @ v) * self.base)[: len(self.number)]
        loads, machines = self.running("load"), self.running("generator")
        vm = np.abs(v[self.at(loads)])
        drawn = self.pair(loads, "pl", "ql") + self.pair(loads, "ip", "iq") * vm
        np.add.at(mva, self.at(loads), drawn + self.pair(loads, "yp", "yq").conj() * vm**2)
        np.add.at(mva, self.at(machines), -self.pair(machines, "pg", "qg"))
        for section, ends in (
            ("twotermdc", "ipr ipi"),
            ("vscdc", "ibus1 ibus2"),
            ("facts", "ibus"),
        ):
            for end in ends.split():
                mva[self.at(self.file[section], end)] = np.nan
        return mva


def distance(case, **options):
    """The loss, and how far the voltages are from the stored ones."""
    try:
        result = rpd.power_flow(case, **options)
    except rpd.NoSolutionError:
        return "no solution"
    gap = np.nanmax(np.abs(result.buses.vm_pu.to_numpy() - case.net.bus.start_vm_pu.to_numpy()))
    return f"{gap:.1e} ({result.loss_mw:.3f} MW)"


def stored_states(files):
    print("| File | Buses | Mismatch, MVA | At bus | Gap, pu | With `--q-limits` |")
    print("|---|---|---|---|---|---|")
    for path in files:
        case = rpd.load_case(path)
        try:
            state = StoredState(path)
            mva = np.abs(state.mismatch_mva())
            worst = f"{np.nanmax(mva):.3g} | {state.number[np.nanargmax(mva)]}"
        except NotImplementedError as missing:
            worst = f"not computed: {missing} |"
        gaps = " | ".join(distance(case, q_limits=limits) for limits in (False, True))
        print(f"| {path.name} | {len(case.net.bus):,} | {worst} | {gaps} |")


def synthetic_raw(buses):
    """A meshed network in revision 33, with regulating taps, no-load losses and switched shunts."""
    rng = np.random.default_rng(0)
    owners = "1,1.0000,0,1.0000,0,1.0000,0,1.0000"
    parts = {name: [] for name in ("bus", "load", "gen", "line", "trafo", "shunt")}
    for bus in range(1, buses + 1):
        kind = 3 if bus == 1 else 2 if bus % 4 == 1 else 1
        parts["bus"].append(f"{bus},'BUS {bus}',138.0,{kind},1,1,1,1.01,-2.5,1.1,0.9,1.1,0.9")
        parts["load"].append(f"{bus},'1 ',1,1,1,{rng.uniform(0, 9):.3f},1.0,0,0,0,0,1,1,0")
        if kind > 1:
            machine = "18.0,0.0,99.0,-99.0,1.02,0,100.0,0.0,1.0,0.0,0.0,1.0,1,100.0,99.0,0.0"
            parts["gen"].append(f"{bus},'1 ',{machine},{owners},0,1.0")
        if bus > 1:
            line = f"0.002,{rng.uniform(0.01, 0.05):.5f},0.01,90,100,110,0,0,0,0,1,1,0.0"
            parts["line"].append(f"{rng.integers(1, bus)},{bus},'1 ',{line},{owners}")
        if bus % 2 == 0:
            parts["trafo"] += [
                f"{rng.integers(1, bus)},{bus},0,'T ',1,1,1,0.0002,-0.001,2,'T',1,{owners}",
                f"0.001,{rng.uniform(0.03, 0.09):.5f},100.0",
                f"1.0,0.0,0.0,90,100,110,{int(bus % 4 == 0)},{bus},1.1,0.9,1.05,0.95,33,0,0,0,0",
                "1.0,0.0",
            ]
        if bus % 12 == 0:
            parts["shunt"].append(f"{bus},1,0,1,1.05,0.95,0,100.0,' ',5.0,1,-10.0,2,5.0")
    order = ["bus", "load", "", "gen", "line", "trafo", *[""] * 10, "shunt"]
    lines = [line for name in order for line in (*parts.get(name, ()), "0")]
    return "\n".join(["0, 100.0, 33, 0, 1, 60.0", "", "", *lines, "Q", ""])


def reading(files):
    print("\n| File | Buses | `load_case`, seconds | MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        paths = sorted(files, key=lambda path: path.stat().st_size)[-1:]
        for buses in (24, 240) if QUICK else (2000, 20_000):
            paths.append(Path(scratch) / f"synthetic{buses}.raw")
            paths[-1].write_text(synthetic_raw(buses))
        figures = []
        for path in paths:
            buses = len(rpd.load_case(path).net.bus)  # pays for the imports
            runs = [measure(lambda path=path: rpd.load_case(path)) for _ in range(3)]
            figures.append(np.min(runs, axis=0))
            print(f"| {path.name} | {buses:,} | {figures[-1][0]:.2f} | {figures[-1][1]:.0f} |")
    time, memory = figures[-1] / figures[-2]
    print(
        f"\nTen times the size takes {time:.1f} times the time and {memory:.1f} times the memory."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds .raw and .rawx files")
    folder = parser.parse_args().folder
    files = sorted(folder.glob("*.[rR][aA][wW]*")) if folder else []
    if files:
        stored_states(files)
    else:
        print("Left out the stored states: give a folder that holds .raw or .rawx files.")
    reading(files)


if __name__ == "__main__":
    main()
