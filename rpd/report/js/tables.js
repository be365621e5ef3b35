// A whole table that can be sorted, filtered and copied, in the place of its top rows.
// DataTables gets each row as its number, and reads the cells from the columns.

const PAGE = 15; // rows
const FEW = 5; // rows; no more than these need no box for each column
const READY_TO_PRINT = 200; // rows; more are laid out only when the reader prints

/** Two types of column for DataTables. In both directions, what is missing comes last. */
function defineOrders() {
  const define = (name, isMissing, compare) => {
    const order = (sign) => (a, b) =>
      isMissing(a) || isMissing(b) ? isMissing(a) - isMissing(b) : sign * compare(a, b);
    DataTable.type(name, { order: { asc: order(1), desc: order(-1) } });
  };
  define("figures", Number.isNaN, (a, b) => (a > b) - (a < b));
  define("words", (cell) => cell === MISSING, new Intl.Collator("en", { numeric: true }).compare);
}

function searchBox(ariaLabel, placeholder) {
  return element("input", { type: "search", ariaLabel, placeholder });
}

function counted(count) {
  return `${count.toLocaleString("en")} ${count === 1 ? "row" : "rows"}`;
}

class LiveTable {
  /** A row's entry of `views` is the number of its view of the map, or the name of one it lacks. */
  constructor(section, { columns, places, views }, map) {
    Object.assign(this, { columns, places, views, map, count: columns[0].cells.length, filtered: "" });
    this.title = section.querySelector("h2").textContent;
    this.still = section.querySelector(".still");
    this.table = element("table");
    this.words = searchBox("Filter the rows", "Filter the rows");
    this.fields = columns.map(({ name, numeric }) => searchBox(`Filter by ${name}`, numeric ? "> <" : ""));
    this.status = element("span", { className: "status", role: "status" });
    this.copy = button("Copy", () => this.copyRows(), "Copy all rows that the filters keep, with the headings");
    const save = button("Save as CSV", () => this.saveRows(), "Save all rows that the filters keep");
    const bar = element("div", { className: "bar" }, ...(this.count > 1 ? [this.words] : []), this.copy, save, this.status);
    this.more = element("p", { className: "aside", hidden: true }, "The table goes on to the right: scroll it sideways.");
    this.root = element("div", { className: "live" }, bar, this.more, this.table);
  }

  start() {
    this.still.before(this.root);
    this.api = new DataTable(this.table, this.options());
    if (this.count > FEW) {
      this.fields.forEach((own, c) => Object.assign(own, { size: 1, title: this.columns[c].numeric ? NUMBERS_HELP : "" }));
      const cells = this.fields.map((own) => element("td", {}, own));
      this.table.tHead.after(element("thead", { className: "filters" }, element("tr", {}, ...cells)));
    }
    this.root.addEventListener("input", (event) => event.target.type === "search" && this.filter());
    this.api.on("draw", () => {
      this.prepareToPrint(READY_TO_PRINT);
      this.fit();
    });
    addEventListener("beforeprint", () => this.prepareToPrint(Infinity));
    matchMedia("print").addEventListener("change", ({ matches }) => matches && this.prepareToPrint(Infinity));
    addEventListener("resize", () => this.fit());
    this.fit();
  }

  options() {
    const long = this.count > PAGE;
    return {
      data: indices(this.count).map((k) => [k]),
      columns: this.columns.map(({ name, cells, numeric }) => ({
        title: escaped(name),
        data: 0,
        type: numeric ? "figures" : "words",
        className: numeric ? "" : cells.some((cell) => cell.length > 40) ? "t long" : "t",
        searchable: false, // its own search would parse the cells as HTML
        render: (k, use) => (use === "display" ? escaped(cells[k]) : numeric ? numberIn(cells[k]) : cells[k]),
      })),
      order: [],
      autoWidth: false,
      orderClasses: false,
      paging: long,
      pageLength: PAGE,
      lengthMenu: [PAGE, 50, 200, 1000],
      layout: { topStart: null, topEnd: null, bottomStart: long ? "info" : null, bottomEnd: long ? ["paging", "pageLength"] : null },
      language: { entries: { _: "rows", 1: "row" }, zeroRecords: "No row matches." },
      createdRow: (row, [k]) => this.linkToMap(row, k),
    };
  }

  /** A table that is too wide closes up, step by step. Only then does it scroll, and says so. */
  fit() {
    const scroller = this.table.closest(".dt-layout-table");
    const overflows = () => scroller.scrollWidth > scroller.clientWidth + 1;
    this.root.classList.remove("tight", "tighter");
    for (const step of ["tight", "tighter"]) if (overflows()) this.root.classList.add(step);
    this.more.hidden = !overflows();
  }

  linkToMap(row, k) {
    if (!this.map || !(this.places[k]?.length > 0 || Number.isInteger(this.views[k]))) return;
    Object.assign(row, { tabIndex: 0, title: "Find it on the map" });
    row.classList.add("findable");
    row.addEventListener("click", () => getSelection().isCollapsed && this.pick(row, k)); // not while text is being marked
    onKeys(row, {
      Enter: () => this.pick(row, k),
      ArrowDown: () => this.step(row, 1),
      ArrowUp: () => this.step(row, -1),
    });
    // Ctrl+C goes to the page, not to the row. It copies the row unless some text is marked.
    const copy = (event) => getSelection().isCollapsed && putOnClipboard(event, sheetText(this.columns, [k], "\t"));
    row.addEventListener("focus", () => document.addEventListener("copy", copy));
    row.addEventListener("blur", () => document.removeEventListener("copy", copy));
  }

  /** Move the focus one row down or up, onto another page if need be. */
  step(row, direction) {
    const shown = () => [...this.table.querySelectorAll("tr.findable")];
    const next = shown()[shown().indexOf(row) + direction];
    if (next) return next.focus();
    const page = this.api.page() + direction;
    if (page < 0 || page >= this.api.page.info().pages) return;
    this.api.page(page).draw("page");
    (shown().at(direction > 0 ? 0 : -1) ?? this.copy).focus();
  }

  pick(row, k) {
    document.querySelector("tr.picked")?.classList.remove("picked");
    row.classList.add("picked");
    const back = () => {
      const target = row.isConnected ? row : this.copy; // a filter may have hidden it since
      target.scrollIntoView({ block: "center" });
      target.focus();
    };
    this.map.find(this.places[k] ?? [], this.views[k] ?? null, back);
  }

  filter() {
    const boxes = [this.words, ...this.fields];
    const [tests, problems, used, hints] = [[], [], [], []];
    for (const [c, box] of boxes.entries()) {
      const [text, column] = [folded(box.value), this.columns[c - 1]];
      const { test, problem, hint } = !text ? {} : column ? columnFilter(column, text) : rowFilter(this.columns, text);
      box.ariaInvalid = problem ? "true" : null;
      if (problem) problems.push(problem);
      if (hint) hints.push(hint);
      if (!test) continue;
      tests.push(test);
      used.push(`“${box.value.trim()}”${column ? ` in “${column.name}”` : ""}`);
    }
    this.filtered = used.join(" and ");
    this.api.search.fixed("rows", (_, [k]) => tests.every((test) => test(k))).draw();
    this.say(problems.join(" ") || (this.filtered && [this.kept(), ...hints].join(". ")), problems.length > 0);
  }

  /** The rows that the filters keep, on all pages and in their order. */
  rows() {
    return this.api.rows({ search: "applied", order: "applied" }).indexes().toArray();
  }

  kept() {
    return `${this.api.page.info().recordsDisplay.toLocaleString("en")} of ${counted(this.count)}`;
  }

  say(text, isProblem = false) {
    this.status.textContent = text;
    this.status.classList.toggle("problem", isProblem);
  }

  async copyRows() {
    const rows = this.rows();
    const done = await copied(sheetText(this.columns, rows, "\t"));
    this.say(done ? `Copied ${counted(rows.length)}.` : "The browser refuses to copy. Save the rows as CSV.", !done);
  }

  saveRows() {
    const rows = this.rows();
    this.say(`Saved ${counted(rows.length)} as ${saveCsv(this.title, sheetText(this.columns, rows, ","))}.`);
  }

  /** A filtered table prints whole, up to `most` rows; any other prints its worst rows. */
  prepareToPrint(most) {
    const rows = this.filtered ? this.rows() : indices(this.count);
    const shown = rows.slice(0, this.filtered ? most : TOP_ROWS);
    const caption = [
      this.filtered && `Filtered by ${this.filtered}: ${this.kept()}.`,
      shown.length < rows.length && `The first ${shown.length} of ${counted(rows.length)}.`,
    ];
    fillStill(this.still, this.columns, shown, caption.filter(Boolean).join(" "));
  }
}
