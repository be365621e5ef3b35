// One view of the part of a network that is in sight, as a plotly figure.
//
// The network is drawn as a few dozen SVG paths, one for each colour. That is quick at 10,000
// buses without WebGL, where a marker for each bus is not. A bus is a line of no length with
// round ends.

const MOST_NUMBERED = 90; // buses in sight; more labels would overlap
const MOST_NAMED = 35;
const BAR_WIDTH = 96; // pixels
const CHOSEN = "#0072B2";

class Figure {
  /** `box` is {x, y}, the ranges in sight. `chosen` are places. */
  constructor(map, view, box, chosen) {
    Object.assign(this, { map, view, box, chosen });
    [this.x, this.y] = map.points;
    this.count = map.buses.length;
    this.seen = indices(this.count).filter((k) => this.sees(this.x[k], this.y[k]));
    // Beyond the edges, so that dragging shows no blank.
    const wider = ([low, high]) => [2 * low - high, 2 * high - low];
    this.near = { x: wider(box.x), y: wider(box.y) };
    this.size = clamp(17 - 3.5 * Math.log10(this.seen.length + 1), 3.2, 13);
    this.branches = indices(map.branches.length).filter((k) => this.isNear(this.course(k)));
    this.signs = this.placeSigns();
  }

  sees(x, y) {
    return x >= this.box.x[0] && x <= this.box.x[1] && y >= this.box.y[0] && y <= this.box.y[1];
  }

  isNear(places) {
    const meets = (values, [low, high]) =>
      places.some((k) => values[k] >= low) && places.some((k) => values[k] <= high);
    return meets(this.x, this.near.x) && meets(this.y, this.near.y);
  }

  /** The three places that a branch runs through. */
  course(k) {
    return [this.map.ends[0][k], this.count + k, this.map.ends[1][k]];
  }

  shapes() {
    const path = (courses, line) => ({
      type: "path",
      layer: "below",
      opacity: 1,
      line,
      path: courses.map((c) => "M" + c.map((k) => `${this.x[k]},${this.y[k]}`).join("L")).join(""),
    });
    const strokes = this.view.strokes ?? this.map.unloaded;
    const lines = this.map.strokes.map(({ color, width, dashed }, kind) =>
      path(
        this.branches.filter((k) => strokes[k] === kind).map((k) => this.course(k)),
        { color, width: width * clamp(this.size / 7, 0.6, 1.5), dash: dashed ? "4px,6px" : "solid" },
      ),
    );
    const dots = (buses, color, width) => path(buses.map((k) => [k, k]), { color, width });
    const buses = indices(this.count).filter((k) => this.isNear([k]));
    const blank = buses.filter((k) => this.view.values[k] == null);
    const rims = [dots(this.size > 6 ? buses : blank, this.size > 6 ? "#56616B" : "#B4BCC3", this.size + 1.4)];
    const shaded = this.byShade(buses).map(([color, own]) => dots(own, color, this.size));
    return [...lines, ...rims, dots(blank, "white", this.size - 0.4), ...shaded].filter((s) => s.path);
  }

  /** Colours with their buses. The rare ones come last, so that none of them is hidden. */
  byShade(buses) {
    const { palette } = this.map;
    const [low, high] = this.view.scale;
    const groups = palette.map((color) => [color, []]);
    for (const k of buses) {
      const value = this.view.values[k];
      if (value == null) continue;
      const shade = Math.round(((value - low) / (high - low)) * (palette.length - 1));
      groups[clamp(shade, 0, palette.length - 1)][1].push(k);
    }
    return groups.sort((a, b) => b[1].length - a[1].length);
  }

  traces() {
    const traces = [this.sensor(), ...this.colorBar(), ...this.signTraces(), ...this.labels(), this.halo()];
    return traces.map((trace) => ({ type: "scatter", hoverinfo: "skip", ...trace }));
  }

  /** An invisible line through all that can be hovered, with the places as its `customdata`. */
  sensor() {
    const trace = { mode: "lines", line: { width: 0 }, hoverinfo: "none", x: [], y: [], customdata: [] };
    const add = (place, towards, share) => {
      trace.x.push(this.x[place] + share * (this.x[towards] - this.x[place]));
      trace.y.push(this.y[place] + share * (this.y[towards] - this.y[place]));
      trace.customdata.push(place);
    };
    const shares = this.branches.length > 3000 ? [] : [0.2, 0.4, 0.6];
    for (const k of this.branches) {
      const [first, middle, last] = this.course(k);
      add(middle, middle, 0);
      for (const share of shares) [first, last].forEach((end) => add(middle, end, share));
    }
    this.seen.forEach((k) => add(k, k, 0));
    return trace;
  }

  /** A trace without points, for its colour bar. */
  colorBar() {
    if (!this.view.values.length) return [];
    const { palette } = this.map;
    const [cmin, cmax] = this.view.scale;
    const colorscale = palette.map((color, k) => [k / (palette.length - 1), color]);
    const title = { text: escaped(this.view.label + (this.view.capped ? " (the top colour: this and more)" : "")), side: "right" };
    const colorbar = { title, x: 1, thickness: 13, len: 0.8, outlinewidth: 0, exponentformat: "none" };
    const marker = { color: [cmin], cmin, cmax, colorscale, colorbar, showscale: true };
    return [{ x: [null], y: [null], mode: "markers", marker }];
  }

  /** Each sign that the view has, with its points in sight, unless they are too many. */
  placeSigns() {
    const { signs, equipment, switches } = this.map;
    return Object.entries(signs).flatMap(([kind, sign]) => {
      const marked = this.view.marks.filter((mark) => mark[0] === kind).map((mark) => mark[1]);
      let points = [...new Set(equipment[kind] ?? marked)].map((k) => [this.x[k], this.y[k]]);
      if (kind === "switch") points = switches[0].map((x, k) => [x, switches[1][k]]);
      if (!points.length) return [];
      points = points.filter(([x, y]) => this.sees(x, y));
      if (points.length <= sign.most) return [{ ...sign, points }];
      const cut = sign.vital ? `, the first ${sign.most} of ${points.length}` : "";
      const label = `${sign.label}${cut} (zoom in)`;
      return [{ ...sign, label, points: sign.vital ? points.slice(0, sign.most) : [] }];
    });
  }

  signTraces() {
    return this.signs.map(({ points, plotly, color, size, vital }) => ({
      mode: "markers",
      x: points.map((point) => point[0]),
      y: points.map((point) => point[1]),
      marker: {
        symbol: plotly,
        color,
        size: 1.25 * (Math.max(this.size, 5) + size),
        line: { color, width: vital && points.length <= 40 ? 2 : 1.1 },
      },
    }));
  }

  /** Its entries as elements. Outside the plot they can wrap, and leave its size alone. */
  legend() {
    const entry = (label, glyph, style) => element("span", {}, element("i", { style }, glyph), label);
    const used = new Set(this.view.strokes ?? this.map.unloaded);
    const strokes = this.map.strokes
      .filter(({ dashed }, kind) => used.has(kind) && (dashed || this.view.strokes))
      .map(({ label, color, width, dashed }) =>
        entry(label, "", `width: 1.6em; border-top: ${1.5 * width + 0.6}px ${dashed ? "dashed" : "solid"} ${color}`),
      );
    return [...strokes, ...this.signs.map(({ label, glyph, color }) => entry(label, glyph, `color: ${color}`))];
  }

  labels() {
    if (this.seen.length > MOST_NUMBERED) return [];
    const named = this.named();
    const buses = this.seen.filter((k) => !named.includes(k));
    return [
      {
        ...this.at(buses),
        mode: "markers+text",
        marker: { size: this.size + 4, opacity: 0 }, // keeps the text off the bus
        text: buses.map((k) => this.label(k, this.seen.length <= MOST_NAMED)),
        textposition: "top right",
        textfont: { size: 11 },
      },
    ];
  }

  label(k, withName) {
    const name = this.map.names[k];
    if (!withName || !name) return this.map.buses[k];
    return escaped(`${this.map.buses[k]} (${name.length > 24 ? name.slice(0, 23) + "…" : name})`);
  }

  /** The buses that are chosen, or that the verdict names. */
  named() {
    const marked = this.view.marks.filter((mark) => mark[0] === "named").map((mark) => mark[1]);
    return [...new Set([...this.chosen, ...marked])].filter((k) => k < this.count).slice(0, 12);
  }

  /** Labels with a line to their bus. Neighbours' labels are stacked, so that all can be read. */
  annotations() {
    const buses = this.named().filter((k) => this.sees(this.x[k], this.y[k]));
    buses.sort((a, b) => this.y[a] - this.y[b]);
    const [width, height] = [this.box.x, this.box.y].map(([low, high]) => high - low);
    const close = (a, b) =>
      Math.abs(this.x[a] - this.x[b]) < 0.18 * width && Math.abs(this.y[a] - this.y[b]) < 0.05 * height;
    return buses.map((k, order) => {
      const side = this.x[k] > this.box.x[0] + 0.6 * width ? -1 : 1;
      const up = this.y[k] > this.box.y[0] + 0.88 * height ? -1 : 1;
      const stacked = (up > 0 ? buses.slice(0, order) : buses.slice(order + 1)).filter((b) => close(b, k));
      return {
        x: this.x[k],
        y: this.y[k],
        text: this.label(k, true),
        ax: 22 * side,
        ay: -up * (24 + 22 * stacked.length),
        xanchor: side > 0 ? "left" : "right",
        arrowhead: 0,
        arrowwidth: 1.2,
        standoff: this.size / 2,
        bgcolor: "white",
        bordercolor: this.chosen.includes(k) ? CHOSEN : "#333333",
        font: { size: 12, weight: 600 },
      };
    });
  }

  halo() {
    const marker = { symbol: "circle-open", size: this.size + 24, color: CHOSEN, line: { width: 3 } };
    return { ...this.at(this.chosen), mode: "markers", marker };
  }

  at(places) {
    return { x: places.map((k) => this.x[k]), y: places.map((k) => this.y[k]) };
  }

  layout() {
    const axis = (range) => ({ range: [...range], visible: false });
    return {
      xaxis: axis(this.box.x),
      yaxis: { ...axis(this.box.y), scaleanchor: "x" },
      shapes: this.shapes(),
      annotations: this.annotations(),
      margin: { l: 0, r: BAR_WIDTH, t: 0, b: 0, autoexpand: false },
      showlegend: false,
      dragmode: "pan",
      hovermode: "closest",
      hoverdistance: 14,
      font: { family: "system-ui, sans-serif", size: 12, color: "#1d252c" },
      paper_bgcolor: "transparent",
      plot_bgcolor: "transparent",
    };
  }
}
