// What the reader types above a table, as tests of its rows.
// A filter is {test, problem}: a test of a row's number, or else why the text is not understood.
// A `hint` says which of two readings the test follows.

const MISSING = "-";
const NUMBER = String.raw`[-+]?(?:\d*\.\d+|\d+\.?(?!\.\d)|\d+)(?:e[-+]?\d+)?`;
const UNIT = String.raw`%|(?:p\.?u\.?|[mk](?:wh?|varh?|va|v|a)|deg|h)(?![a-z])`;
const NUMBERS_HELP = "7, >100, <=0.95 or 100-120";
const COMPARISONS = {
  "<": (value, limit) => value < limit,
  "<=": (value, limit) => value <= limit,
  ">": (value, limit) => value > limit,
  ">=": (value, limit) => value >= limit,
  "=": (value, limit) => value === limit,
  "!=": (value, limit) => value < limit || value > limit,
};

function numberIn(cell) {
  return parseFloat(cell.replaceAll(",", "").replace("inf", "Infinity"));
}

/** In lower case and with single spaces, as both the cells and the typed text are compared. */
function folded(text) {
  return text.toLowerCase().replace(/\s+/g, " ").trim();
}

function unitOf(text) {
  return text.match(`(?<![a-z])(?:${UNIT})`)?.[0].replaceAll(".", "");
}

/** A test of a number's cell, or null. `text` has no unit. */
function numberTest(text) {
  const range = text.match(`^(${NUMBER}) ?(?:\\.{2,3}|-|to) ?(${NUMBER})$`);
  if (range) {
    const [low, high] = range.slice(1).map(Number).sort((a, b) => a - b);
    return (cell) => numberIn(cell) >= low && numberIn(cell) <= high;
  }
  if (text.match(`^${NUMBER}$`)) {
    return (cell) => numberIn(cell) === +text || (text.includes(".") && cell.startsWith(text));
  }
  const bound = new RegExp(`(<=|>=|!=|[<>=]) ?(${NUMBER})(?: and | )?`, "g");
  if (!text || text.replace(bound, "")) return null;
  const bounds = [...text.matchAll(bound)];
  return (cell) => bounds.every(([, sign, limit]) => COMPARISONS[sign](numberIn(cell), +limit));
}

/** The many ways to write a number, a dash or a comparison as one, and without units. */
function plainNumbers(text) {
  const signs = { "≥": ">=", "=>": ">=", "≤": "<=", "=<": "<=", "≠": "!=", "<>": "!=", "−": "-", "–": "-" };
  return folded(
    text
      .replace(/=[<>]|<>|[≥≤≠−–]/g, (sign) => signs[sign])
      .replace(/(?<![\d.])[1-9]\d{0,2}(,\d{3})+(?!\d)/g, (whole) => whole.replaceAll(",", ""))
      .replace(/(?<=\d),(?=\d)/g, ".")
      .replace(new RegExp(`(?<=[\\d.] ?)(?:${UNIT})`, "g"), ""),
  );
}

/** The filter of one column's box. */
function columnFilter(column, text) {
  if (!column.numeric) return wordsFilter([column], text);
  if (["-", "inf", "-inf"].includes(text)) return { test: (k) => column.cells[k] === text };
  const passes = numberTest(plainNumbers(text));
  if (!passes) return { problem: `“${text}” is not used: in “${column.name}”, type ${NUMBERS_HELP}.` };
  const [typed, own] = [unitOf(text), unitOf(folded(column.name))];
  if (typed && own && typed !== own) return { problem: `“${text}” is not used: “${column.name}” has another unit.` };
  return { test: (k) => passes(column.cells[k]) };
}

/** The filter of the box for all columns. A comparison there needs a unit, to find its columns. */
function rowFilter(columns, text) {
  const words = wordsFilter(columns, text);
  const passes = numberTest(plainNumbers(text));
  if (!passes || text.match(`^${NUMBER}$`)) return words;
  if (columns[0].cells.some((_, k) => words.test(k))) {
    return { ...words, hint: `“${text}” is taken as a name. For a range, add its unit or type it under a heading.` };
  }
  const unit = unitOf(text);
  const fitting = columns.filter(({ name, numeric }) => numeric && unit && unitOf(folded(name)) === unit);
  if (fitting.length) return { test: (k) => fitting.some(({ cells }) => passes(cells[k])) };
  return { problem: `No row has the text “${text}”. To compare numbers, type it in the box of their column.` };
}

/** Rows that have the text. Words that no cell has together may stand in different cells. */
function wordsFilter(columns, text) {
  const texts = columns.map((column) => (column.folded ??= column.cells.map(folded)));
  const inRow = (pattern) => (k) => texts.some((cells) => pattern.test(cells[k]));
  const occurs = (pattern) => texts.some((cells) => cells.some((cell) => pattern.test(cell)));
  const whole = [phrase(text), phrase(text, { inNumbers: true })].find(occurs);
  if (whole) return { test: inRow(whole) };

  const tests = [];
  for (let words = text.split(" "); words.length; ) {
    let taken = words.length;
    while (taken > 1 && !occurs(phrase(words.slice(0, taken).join(" ")))) taken--;
    const part = words.splice(0, taken).join(" ");
    // A branch as 4-7 has its buses in two columns.
    const parts = /^\d+-\d+$/.test(part) && !occurs(phrase(part)) ? part.split("-") : [part];
    tests.push(...parts.map((own) => inRow(phrase(own))));
  }
  return { test: (k) => tests.every((test) => test(k)) };
}

/** A pattern for this text. Unless `inNumbers`, 12 is not found in 120 or 0.12. */
function phrase(text, { inNumbers = false } = {}) {
  const literal = text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  const before = !inNumbers && /^\d/.test(text) ? String.raw`(?<!\d\.?)` : "";
  const after = !inNumbers && /(?<![\d.])\d+$/.test(text) ? String.raw`(?!\.?\d)` : "";
  return new RegExp(before + literal + after);
}
