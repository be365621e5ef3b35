// A whole table that can be sorted and filtered, in the place of its top rows.
// DataTables gets each row as its number, and reads the cells from the columns.

const PAGE = 15; // rows
const MISSING = "-";

function numberIn(cell) {
  return parseFloat(cell.replaceAll(",", "").replace("inf", "Infinity"));
}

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

/** A test of a cell. In a column of numbers, `text` may be 7, >100, <=0.95 or 80..100. */
function cellTest(text, numeric) {
  const number = String.raw`\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\s*`;
  const range = numeric && text.match(`^${number}\\.\\.${number}$`);
  if (range) return (cell) => numberIn(cell) >= +range[1] && numberIn(cell) <= +range[2];
  const bound = numeric && text.match(`^([<>]?)(=?)${number}$`);
  if (!bound) return (cell) => cell.toLowerCase().includes(text);
  const [, side, equal, limit] = bound;
  return (cell) => {
    const value = numberIn(cell);
    if (!side && !equal && limit.includes(".") && cell.startsWith(limit)) return true;
    return value === +limit ? !side || !!equal : side === (value > +limit ? ">" : value < +limit ? "<" : null);
  };
}

function liveTable(section, { columns, places, views }, map) {
  const count = columns[0].cells.length;
  const long = count > PAGE;
  const table = element("table");
  const field = (ariaLabel, placeholder) => element("input", { type: "search", ariaLabel, placeholder });
  const words = field("Filter the rows", "Filter the rows");
  const root = element("div", { className: "live" }, table);
  if (count > 1) root.prepend(element("div", { className: "bar" }, words));
  section.querySelector(".still").before(root);

  const findable = (k) => places[k]?.length > 0 || views[k] != null;
  const pick = (row, k) => {
    document.querySelector("tr.picked")?.classList.remove("picked");
    row.classList.add("picked");
    map.find(places[k] ?? [], views[k] ?? null, row);
  };
  const api = new DataTable(table, {
    data: indices(count).map((k) => [k]),
    columns: columns.map(({ name, cells, numeric }) => ({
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
    createdRow: (row, [k]) => {
      if (!map || !findable(k)) return;
      Object.assign(row, { tabIndex: 0, title: "Find it on the map" });
      row.classList.add("findable");
      row.onclick = () => getSelection().isCollapsed && pick(row, k); // not while text is being copied
      row.onkeydown = (event) => event.key === "Enter" && pick(row, k);
    },
  });

  const fields = columns.map(({ name, numeric }) => field(`Filter by ${name}`, numeric ? "> <" : ""));
  if (long) {
    for (const own of fields) Object.assign(own, { size: 1, title: "Text, or a number: 7, >100, <=0.95, 80..100" });
    const cells = fields.map((own) => element("td", {}, own));
    table.tHead.after(element("thead", { className: "filters" }, element("tr", {}, ...cells)));
  }
  const typed = (own) => own.value.trim().toLowerCase();
  root.oninput = (event) => {
    if (event.target.type !== "search") return;
    const tests = columns.flatMap(({ cells, numeric }, c) => {
      const passes = cellTest(typed(fields[c]), numeric);
      return typed(fields[c]) ? [(k) => passes(cells[k])] : [];
    });
    for (const word of typed(words).split(/\s+/).filter(Boolean)) {
      tests.push((k) => columns.some(({ cells }) => cells[k].toLowerCase().includes(word)));
    }
    api.search.fixed("rows", (_, [k]) => tests.every((test) => test(k))).draw();
  };
}
