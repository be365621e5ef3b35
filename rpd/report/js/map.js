// The explorable map: its controls, and what the reader has chosen to see.
// A place is a number: the buses come first, and then the branches.

const MOST_LETTERS = 50; // in the names of all views; more go into a list, and not on buttons
const MOST_COMPARED = 6; // views, in one label
const NEIGHBOURS = 30; // buses around a chosen place that stay in sight

class NetworkMap {
  constructor(section, data) {
    Object.assign(this, { section, data, view: data.views[0], chosen: [], origin: null });
    this.plot = element("div", { className: "plot" });
    this.legend = element("div", { className: "key" });
    this.tip = element("div", { className: "tip", hidden: true });
    this.panel = element("div", { className: "chosen", hidden: true, role: "status" });
    this.caption = element("p", { className: "aside caption" });
    const bar = element(
      "div",
      { className: "bar" },
      finder(data, (place) => this.find([place])),
      ...this.switcher(),
      button("+", () => this.zoom(0.5), "Zoom in"),
      button("−", () => this.zoom(2), "Zoom out"),
      button("Whole network", () => this.draw(this.whole())),
    );
    const help =
      "Drag to move. To zoom, scroll after a click on the map, or with Ctrl. Hollow buses have " +
      "no value. Choose a row of a table to find it here.";
    const stage = element("div", { className: "stage" }, this.plot, this.legend, this.tip, this.panel);
    const aside = element("p", { className: "aside" }, help);
    this.root = element("div", { className: "live" }, bar, this.caption, stage, aside);
  }

  async start() {
    this.section.querySelector(".still").before(this.root);
    await this.draw(this.whole());
    this.plot.on("plotly_relayout", () => this.moved());
    this.plot.on("plotly_hover", (hover) => this.showTip(hover));
    this.plot.on("plotly_unhover", () => (this.tip.hidden = true));
    this.plot.on("plotly_click", ({ points }) => this.choose([points[0].customdata], null));
    // The wheel scrolls the page past the map, until the reader takes hold of it.
    let held = false;
    this.plot.addEventListener("pointerdown", () => (held = true));
    addEventListener("scroll", () => (held = false));
    const guard = (event) => held || event.ctrlKey || event.stopPropagation();
    this.plot.addEventListener("wheel", guard, { capture: true, passive: true });
  }

  switcher() {
    const { views } = this.data;
    this.buttons = [];
    if (views.map((view) => view.name).join(" ").length > MOST_LETTERS && views.length > 1) {
      const options = views.map((view) => element("option", {}, view.name));
      const onchange = () => this.pick(this.list.selectedIndex);
      this.list = element("select", { ariaLabel: "View", onchange }, ...options);
      return [this.list];
    }
    if (views.length > 1) this.buttons = views.map((view, k) => button(view.name, () => this.pick(k)));
    return this.buttons;
  }

  /** Switch views. One of an outage also goes to where it is, and to what it breaks. */
  pick(k) {
    this.view = this.data.views[k];
    const places = this.affected();
    return places.length ? this.draw(this.around(places)) : this.draw(this.box);
  }

  affected() {
    const of = (kind) => this.view.marks.filter((mark) => mark[0] === kind).map((mark) => mark[1]);
    return this.view.focused ? [...of("outage"), ...of("overload"), ...of("violation")] : [];
  }

  /** Go to these places, in the view `k` if there is one. `origin` is the row that asked. */
  find(places, k = null, origin = null) {
    if (k !== null) this.view = this.data.views[k];
    else if (this.view.focused && origin) this.view = this.data.views[0];
    if (places.length) this.box = this.around([...places, ...this.affected()]);
    else if (this.view.focused) this.box = this.around(this.affected());
    if (origin) this.section.scrollIntoView();
    return this.choose(places, origin);
  }

  choose(places, origin) {
    Object.assign(this, { chosen: places, origin });
    return this.draw(this.box);
  }

  async draw(box) {
    this.box = box;
    this.tip.hidden = true;
    const shown = this.data.views.indexOf(this.view);
    this.buttons.forEach((own, k) => own.setAttribute("aria-pressed", k === shown));
    if (this.list) this.list.selectedIndex = shown;
    this.caption.textContent = this.view.caption;
    this.caption.hidden = !this.view.caption;
    this.showChosen();
    const figure = new Figure(this.data, this.view, box, this.chosen);
    this.legend.replaceChildren(...figure.legend());
    const config = { displayModeBar: false, scrollZoom: true, doubleClick: false, responsive: true, showTips: false };
    await Plotly.react(this.plot, figure.traces(), figure.layout(), config);
  }

  /** After the reader has dragged or zoomed, other buses and labels are due. */
  moved() {
    const { xaxis, yaxis } = this.plot.layout;
    if (this.plot.offsetWidth) this.draw({ x: [...xaxis.range], y: [...yaxis.range] });
  }

  zoom(factor) {
    const scaled = ([low, high]) => [-1, 1].map((side) => (low + high + side * factor * (high - low)) / 2);
    return this.draw({ x: scaled(this.box.x), y: scaled(this.box.y) });
  }

  whole() {
    return this.holding(indices(this.data.points[0].length));
  }

  /** A box that has these places, their branches' ends and their nearest buses. */
  around(places) {
    const { buses, ends, points } = this.data;
    if (buses.length <= 2 * NEIGHBOURS || !places.length) return this.whole();
    const [x, y] = points;
    const far = (k) => Math.hypot(x[k] - x[places[0]], y[k] - y[places[0]]);
    const radius = Float64Array.from(buses, (_, k) => far(k)).sort()[NEIGHBOURS];
    const all = places.flatMap((k) => (k < buses.length ? [k] : ends.map((end) => end[k - buses.length])));
    return this.holding(all, 0.7 * radius);
  }

  /** A box of the plot's shape, with these places and this much room around them. */
  holding(places, room = 0) {
    const spans = this.data.points.map((values) => {
      const own = Float64Array.from(places, (k) => values[k]).sort();
      return [own[0], own.at(-1)];
    });
    const pixels = [Math.max(this.plot.offsetWidth - BAR_WIDTH, 1), Math.max(this.plot.offsetHeight, 1)];
    const perPixel = 1.16 * Math.max(...spans.map(([low, high], axis) => (high - low + 2 * room || 1) / pixels[axis]));
    const [x, y] = spans.map(([low, high], axis) =>
      [-1, 1].map((side) => (low + high + side * perPixel * pixels[axis]) / 2),
    );
    return { x, y };
  }

  showTip({ points, event }) {
    const stage = this.plot.getBoundingClientRect();
    const [x, y] = [event.clientX - stage.left, event.clientY - stage.top];
    this.tip.textContent = this.described(points[0].customdata);
    this.tip.hidden = false;
    const [width, height] = [this.tip.offsetWidth, this.tip.offsetHeight];
    this.tip.style.left = `${Math.max(x + width + 14 > stage.width ? x - width - 14 : x + 14, 0)}px`;
    this.tip.style.top = `${y + height + 14 > stage.height ? y - height - 14 : y + 14}px`;
  }

  showChosen() {
    const { origin, chosen } = this;
    const back = () => {
      origin.scrollIntoView({ block: "center" });
      origin.focus();
    };
    this.panel.replaceChildren(
      ...chosen.slice(0, 3).map((place) => element("p", {}, this.described(place))),
      ...(origin ? [button("Back to the table", back)] : []),
      button("Close", () => this.choose([], null)),
    );
    this.panel.hidden = !chosen.length && !origin;
  }

  described(place) {
    const { buses, kv, sources, strokes, unloaded } = this.data;
    const lines = [placeName(this.data, place)];
    if (place < buses.length) {
      if (kv[place]) lines[0] += `, ${+kv[place].toPrecision(5)} kV`;
      const shown = (value) => (Math.abs(value) >= 0.1 && Math.abs(value) < 10 ? value.toFixed(4) : +value.toPrecision(5));
      const views = this.compared().filter((view) => view.values[place] != null);
      lines.push(...views.map((view) => `${view.label}: ${shown(view.values[place])}${this.suffix(view)}`));
      const own = sources[place] ?? [];
      if (own.length) lines.push(own.slice(0, 4).join(", ") + (own.length > 4 ? ` and ${own.length - 4} more` : ""));
    } else {
      const k = place - buses.length;
      if (strokes[unloaded[k]].dashed) lines.push("Open, or out of service");
      const views = this.compared().filter((view) => view.loading[k] != null);
      lines.push(...views.map((view) => `Loading: ${view.loading[k].toFixed(1)} %${this.suffix(view)}`));
    }
    const marks = this.view.marks.filter((mark) => mark[1] === place && mark[2]);
    return [...lines, ...new Set(marks.slice(0, 6).map((mark) => mark[2]))].join("\n");
  }

  /** The views whose figures a label gives: the one shown, and any few others of its kind. */
  compared() {
    const { views } = this.data;
    if (this.view.focused) return [this.view, views[0]];
    const others = views.filter((view) => view !== this.view && view.label === this.view.label);
    const few = others.length < MOST_COMPARED && !others.some((view) => view.focused);
    return few ? [this.view, ...others] : [this.view];
  }

  suffix(view) {
    if (this.compared().length === 1) return "";
    if (this.view.focused) return view.focused ? " (after the outage)" : " (intact)";
    return ` (${view.name})`;
  }
}
