// Makes the page explorable. Whatever cannot be started stays as it is without scripts.

async function unpacked(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let k = 0; k < binary.length; k++) bytes[k] = binary.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

function addContents() {
  const sections = [...document.querySelectorAll("section.map, section.table:has(table)")];
  const links = sections.map((section, k) => {
    section.id = `part-${k + 1}`;
    const title = section.matches(".map") ? "Map" : section.querySelector("h2").textContent;
    return element("a", { href: `#${section.id}` }, title);
  });
  if (links.length > 2) document.querySelector("header").append(element("nav", { ariaLabel: "Contents" }, ...links));
}

async function attempt(section, start) {
  try {
    return await start();
  } catch (error) {
    section.querySelector(".live")?.remove();
    console.error(error);
    return null;
  }
}

const data = await unpacked(document.getElementById("data").textContent);
const tableSections = [...document.querySelectorAll("section.table")].filter((own) => own.querySelector("table"));
const mapSection = document.querySelector("section.map");
addContents();
const map =
  data.map &&
  (await attempt(mapSection, async () => {
    const made = new NetworkMap(mapSection, data.map);
    await made.start();
    return made;
  }));
if (data.tables.length) defineOrders();
for (const [k, table] of data.tables.entries()) {
  await attempt(tableSections[k], () => new LiveTable(tableSections[k], table, map).start());
}
document.body.dataset.ready = "";
