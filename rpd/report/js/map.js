// The explorable map: its controls, and what the reader has chosen to see.
// A place is a number: the buses come first, and then the branches.

const MOST_LETTERS = 50; // in the names of all views; more go into a list, and not on buttons
const MOST_COMPARED = 6; // views, in one label
const NEIGHBOURS = 30; // buses around a chosen place that stay in sight

class NetworkMap {
  constructor(section, data) {
    Object.assign(this, { section, data, view: data.views[0], chosen: [], back: null });
    this.plot = element("div", { className: "plot", tabIndex: 0, role: "application", ariaLabel: "Map" });
    this.legend = element("div", { className: "key" });
    this.tip = element("div", { className: "tip", hidden: true });
    this.facts = element("div", { role: "status" });
    // These buttons are made once, so that drawing again does not take the focus from them.
    this.backButton = button("Back to the table", () => this.back());
    const close = button("Close", () => this.close());
    this.panel = element("div", { className: "chosen", hidden: true }, this.facts, this.backButton, close);
    this.heading = element("span", { className: "shown" });
    this.caption = element("p", { className: "aside caption" });
    const bar = element(
      "div",
      { className: "bar" },
      finder(data, (places, view) => this.find(places, view)),
      ...this.switcher(),
      button("+", () => this.zoom(0.5), "Zoom in"),
      button("−", () => this.zoom(2), "Zoom out"),
      button("Whole network", () => this.draw(this.whole())),
    );
    const help =
      "Drag or use the arrow keys to move. To zoom, press + or −, or scroll after a click on the map or with " +
      "Ctrl. Hollow buses have no value. Choose a row of a table to find it here; Escape leads back.";
    const stage = element("div", { className: "stage" }, this.plot, this.legend, this.tip, this.panel);
    const aside = element("p", { className: "aside" }, help);
    this.root = element("div", { className: "live" }, bar, this.caption, stage, aside);
  }

  async start() {
    this.section.querySelector(".still").before(this.root);
    await this.draw(this.whole());
    const title = this.section.querySelector("h2");
    title.dataset.printed = title.textContent; // the first view is what is printed
    title.replaceChildren(this.heading);
    this.listenToKeys();
    this.plot.on("plotly_relayout", () => this.moved());
    this.plot.on("plotly_hover", (hover) => this.showTip(hover));
    this.plot.on("plotly_unhover", () => (this.tip.hidden = true));
    this.plot.on("plotly_click", ({ points }) => this.choose([this.placeAt(points[0])], null));
    // The wheel scrolls the page past the map, until the reader takes hold of it.
    let held = false;
    this.plot.addEventListener("pointerdown", () => (held = true));
    addEventListener("scroll", () => (held = false));
    const guard = (event) => held || event.ctrlKey || event.stopPropagation();
    this.plot.addEventListener("wheel", guard, { capture: true, passive: true });
  }

  listenToKeys() {
    onKeys(this.plot, {
      ArrowLeft: () => this.pan("x", -1),
      ArrowRight: () => this.pan("x", 1),
      ArrowDown: () => this.pan("y", -1),
      ArrowUp: () => this.pan("y", 1),
      "+": () => this.zoom(0.5),
      "-": () => this.zoom(2),
    });
    onKeys(this.plot.parentElement, { Escape: () => (this.back ? this.back() : this.close()) });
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

  /**
   * Go to these places. `view` is the number of the view to show, or the name of one that the
   * result lacks, or null. `back` leads to the row that asked.
   */
  find(places, view = null, back = null) {
    if (typeof view === "string") this.view = this.blank(view);
    else if (view !== null) this.view = this.data.views[view];
    else if (this.view.focused && back) this.view = this.data.views[0];
    if (places.length || this.view.focused) this.box = this.around([...places, ...this.affected()]);
    const drawn = this.choose(places, back);
    if (back) {
      this.section.scrollIntoView();
      this.backButton.focus({ preventScroll: true });
    }
    return drawn;
  }

  /** The bare network: the colours and signs of any other view would be taken for this one's. */
  blank(name) {
    const caption = `The result has no view of ${name}. The map shows only where the row is; its figures are in the table.`;
    return { name, heading: `No view of ${name}`, caption, focused: true, values: [], loading: [], marks: [], scale: [0, 1] };
  }

  choose(places, back) {
    Object.assign(this, { chosen: places, back });
    return this.draw(this.box);
  }

  close() {
    if (this.panel.contains(document.activeElement)) this.plot.focus({ preventScroll: true });
    return this.choose([], null);
  }

  async draw(box) {
    this.box = box;
    this.tip.hidden = true;
    const shown = this.data.views.indexOf(this.view);
    this.buttons.forEach((own, k) => own.setAttribute("aria-pressed", k === shown));
    if (this.list) this.list.selectedIndex = shown;
    this.heading.textContent = this.view.heading;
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

  pan(axis, direction) {
    const [low, high] = this.box[axis];
    const shift = 0.2 * direction * (high - low);
    return this.draw({ ...this.box, [axis]: [low + shift, high + shift] });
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

  /** The place that the mouse is on. A branch that passes under a bus does not hide it. */
  placeAt({ x, y, customdata }) {
    const { buses, points } = this.data;
    if (customdata < buses.length) return customdata;
    const near = (2 * (this.box.x[1] - this.box.x[0])) / this.plot.offsetWidth; // two pixels
    const over = buses.findIndex((_, k) => Math.hypot(points[0][k] - x, points[1][k] - y) < near);
    return over < 0 ? customdata : over;
  }

  showTip({ points, event }) {
    const stage = this.plot.getBoundingClientRect();
    const [x, y] = [event.clientX - stage.left, event.clientY - stage.top];
    this.tip.textContent = this.described(this.placeAt(points[0]));
    this.tip.hidden = false;
    const [width, height] = [this.tip.offsetWidth, this.tip.offsetHeight];
    this.tip.style.left = `${Math.max(x + width + 14 > stage.width ? x - width - 14 : x + 14, 0)}px`;
    this.tip.style.top = `${y + height + 14 > stage.height ? y - height - 14 : y + 14}px`;
  }

  showChosen() {
    const { back, chosen } = this;
    const texts = chosen.slice(0, 3).map((place) => this.described(place));
    if (texts.join("") !== this.facts.textContent) this.facts.replaceChildren(...texts.map((text) => element("p", {}, text)));
    this.backButton.hidden = !back;
    this.panel.hidden = !chosen.length && !back;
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
    const others = views.filter((view) => view !== this.view && view.label === this.view.label && !view.focused);
    if (others.length >= MOST_COMPARED) return [this.view];
    // Two views of one state differ in their signs only.
    const all = [this.view, ...others];
    const states = all.map((view) => `${view.values} ${view.loading}`);
    return all.filter((_, k) => states.indexOf(states[k]) === k);
  }

  suffix(view) {
    if (this.compared().length === 1) return "";
    if (this.view.focused) return view.focused ? " (after the outage)" : ` (${this.view.label ? "intact" : view.name})`;
    return ` (${view.name})`;
  }
}
