// A table's rows, as they are filtered and sorted, for the clipboard, a CSV file or the printer.

const TOP_ROWS = 25; // of a table that is not filtered, in print

/** As in the saved CSV files, an apostrophe keeps a spreadsheet from taking text for a formula. */
function sheetCell(cell, separator) {
  if (cell === MISSING) return "";
  const isFormula = /^\s*[=+\-@]/.test(cell) && !/^-\d[\d.,]*(e[-+]\d+)?$/.test(cell);
  const text = isFormula ? `'${cell}` : cell;
  return text.includes(separator) || /["\n;]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function sheetText(columns, rows, separator) {
  const lines = [columns.map(({ name }) => name), ...rows.map((k) => columns.map(({ cells }) => cells[k]))];
  return lines.map((line) => line.map((cell) => sheetCell(cell, separator)).join(separator) + "\r\n").join("");
}

/** Whether the text has reached the clipboard. */
async function copied(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    // A page that is served without TLS has only the older way.
    const put = (event) => putOnClipboard(event, text);
    addEventListener("copy", put);
    const done = document.execCommand("copy");
    removeEventListener("copy", put);
    return done;
  }
}

function putOnClipboard(event, text) {
  event.clipboardData.setData("text/plain", text);
  event.preventDefault();
}

/** Download the text, and return the file's name. Without the mark, Excel would not read UTF-8. */
function saveCsv(title, text) {
  const name = `${folded(title.split(",")[0]).replace(/[^\p{L}\p{N}]+/gu, "-")}.csv`;
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv;charset=utf-8" }));
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  return name;
}

/** Put these rows into the table that is printed, with a line that says which they are. */
function fillStill(still, columns, rows, caption) {
  const body = element("tbody");
  for (const k of rows) {
    const cells = columns.map(({ cells, numeric }) => element("td", { className: numeric ? "" : "t" }, cells[k]));
    body.append(element("tr", {}, ...cells));
  }
  still.querySelector("tbody").replaceWith(body);
  still.querySelector(".aside")?.remove();
  if (caption) still.append(element("p", { className: "aside" }, caption));
}
