// The search for a bus, a branch or an outage, by any name that the page has for it.

const MOST_MATCHES = 8;
const SYNONYMS = { transformer: "trafo", generator: "gen", "external grid": "ext_grid", "dc line": "dcline" };

function placeName(map, place) {
  const bus = (k) => (map.names[k] ? `${map.buses[k]} (${map.names[k]})` : map.buses[k]);
  if (place < map.buses.length) return `Bus ${bus(place)}`;
  const k = place - map.buses.length;
  return `${map.branches[k]} from bus ${bus(map.ends[0][k])} to ${bus(map.ends[1][k])}`;
}

/** The parts of a name such as "line 87-141 circuit 1", "trafo 3 (2-4)" or "gen '1' on bus 9". */
function parsedName(query) {
  let rest = query.replace(new RegExp(`^(${Object.keys(SYNONYMS).join("|")})\\b`), (word) => SYNONYMS[word]);
  const take = (pattern) => {
    const found = rest.match(pattern);
    rest = rest.replace(pattern, " ");
    return found?.slice(1).find(Boolean);
  };
  while (take(/(\([^()]*\))/)); // names of buses, which may hold anything
  const circuit = take(/'([^']*)'|\b(?:circuit|ckt|id) (\S+)/)?.trim();
  const kind = take(/^ *([a-z]\w*)/);
  const index = /^ *\d+ *($|from|on|at|all)/.test(rest) ? take(/(\d+)/) : undefined;
  const understood = /^(\d|[ \-–]|from|to|on|at|bus|all)*$/.test(rest);
  return understood ? { kind, index, circuit, buses: rest.match(/\d+/g) ?? [] } : null;
}

/** The places that such a name stands for. What stands at a bus is found there. */
function namedPlaces(map, query) {
  const name = parsedName(query);
  if (!name) return [];
  const { kind, index, circuit, buses } = name;
  const busPlaces = (numbers) => numbers.map((number) => map.buses.indexOf(number)).filter((k) => k >= 0);
  const anyKind = [undefined, "branch", "from", "bus"].includes(kind);
  if (anyKind && index) return kind === "branch" ? [] : busPlaces([index, ...buses]);
  const fits = (k) => {
    const [element, number, id] = map.keys.map((column) => column[k]);
    const ends = map.ends.map((end) => map.buses[end[k]]);
    if (!anyKind && !element.startsWith(kind.endsWith("_winding") ? "trafo3w" : kind)) return false;
    if (index) return number === index && (element === kind || kind.endsWith("_winding"));
    const joins = ends.every((end) => buses.includes(end)) && (buses.length === 2 || element === "trafo3w");
    return joins && (!circuit || !id || folded(id) === circuit);
  };
  const branches = indices(map.branches.length).filter(fits);
  if (branches.length) return branches.map((k) => map.buses.length + k);
  if (buses.length) return buses.length === 1 ? busPlaces(buses) : [];
  return Object.keys(map.sources).filter((k) => map.sources[k].includes(`${kind} ${index}`)).map(Number);
}

/** Places, the best match first: a bus's number, a whole name, a name in the page's words, any part. */
function matches(map, texts, query) {
  const buses = indices(map.buses.length);
  const found = [
    buses.filter((k) => map.buses[k] === query),
    buses.filter((k) => folded(map.names[k]) === query),
    indices(texts.length).filter((k) => texts[k].includes(`(${query}) from`)),
    namedPlaces(map, query),
    indices(texts.length).filter((k) => texts[k].startsWith(`${query} `)),
    indices(texts.length).filter((k) => texts[k].includes(query)),
  ];
  return [...new Set(found.flat())];
}

/** `onFound` gets the places and the number of a view, or null. */
function finder(map, onFound) {
  const label = "Find a name, a bus or a branch as 4-7";
  const input = element("input", { type: "search", placeholder: label, ariaLabel: label });
  const list = element("div", { className: "matches" });
  const root = element("div", { className: "finder" }, input, list);
  const close = () => {
    if (list.contains(document.activeElement)) input.focus();
    list.replaceChildren();
  };
  let texts;
  const search = () => {
    texts ??= map.points[0].map((_, place) => folded(placeName(map, place)));
    const query = folded(input.value);
    const places = query ? matches(map, texts, query) : [];
    const pattern = phrase(query);
    const outages = indices(map.views.length).filter((k) => query && map.views[k].focused && pattern.test(folded(map.views[k].name)));
    const shownPlaces = places.slice(0, MOST_MATCHES - Math.min(outages.length, 2));
    const choices = [
      ...shownPlaces.map((place) => [placeName(map, place), [place], null]),
      ...outages.slice(0, MOST_MATCHES - shownPlaces.length).map((k) => [map.views[k].heading, [], k]),
    ];
    const take = (found) => () => {
      close();
      onFound(...found);
    };
    list.replaceChildren(...choices.map(([text, ...found]) => button(text, take(found))));
    const rest = places.length + outages.length - choices.length;
    if (rest) list.append(element("p", { className: "aside" }, `and ${rest.toLocaleString("en")} more`));
    if (query && !choices.length) list.append(element("p", { className: "aside" }, "Nothing matches."));
  };
  const step = (direction) => {
    if (!list.childElementCount) search();
    const stops = [input, ...list.querySelectorAll("button")];
    stops[stops.indexOf(document.activeElement) + direction]?.focus();
  };
  input.oninput = search;
  onKeys(input, {
    Enter: () => {
      search();
      list.querySelector("button")?.click();
    },
  });
  onKeys(root, { ArrowDown: () => step(1), ArrowUp: () => step(-1), Escape: close });
  const closeOutside = (event) => root.contains(event.target) || list.replaceChildren();
  for (const type of ["click", "focusin"]) document.addEventListener(type, closeOutside);
  return root;
}
