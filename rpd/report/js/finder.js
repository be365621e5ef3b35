// The search for a bus or branch by name or number.

const MOST_MATCHES = 8;

function placeName(map, place) {
  const bus = (k) => (map.names[k] ? `${map.buses[k]} (${map.names[k]})` : map.buses[k]);
  if (place < map.buses.length) return `Bus ${bus(place)}`;
  const k = place - map.buses.length;
  return `${map.branches[k]} from bus ${bus(map.ends[0][k])} to ${bus(map.ends[1][k])}`;
}

/** Places, the best match first: a bus's number, a whole name, two ends as in 4-7, any part. */
function matches(map, texts, query) {
  const count = map.buses.length;
  const buses = indices(count);
  const ends = query.match(/^(\d+)\s*-\s*(\d+)$/)?.slice(1).sort().join();
  const joins = (k) => map.ends.map((end) => map.buses[end[k]]).sort().join() === ends;
  const found = [
    buses.filter((k) => map.buses[k] === query),
    buses.filter((k) => map.names[k].toLowerCase() === query),
    buses.filter((k) => `bus ${map.buses[k]}` === query),
    ends ? indices(map.branches.length).filter(joins).map((k) => count + k) : [],
    indices(texts.length).filter((k) => texts[k].startsWith(`${query} `)),
    indices(texts.length).filter((k) => texts[k].includes(query)),
  ];
  return [...new Set(found.flat())];
}

function finder(map, onFound) {
  const label = "Find a name, a bus or a branch as 4-7";
  const input = element("input", { type: "search", placeholder: label, ariaLabel: label });
  const list = element("div", { className: "matches" });
  let texts;
  const take = (place) => {
    list.replaceChildren();
    onFound(place);
  };
  const search = () => {
    texts ??= map.points[0].map((_, place) => placeName(map, place).toLowerCase());
    const query = input.value.trim().toLowerCase();
    const found = query ? matches(map, texts, query) : [];
    const shown = found.slice(0, MOST_MATCHES);
    list.replaceChildren(...shown.map((place) => button(placeName(map, place), () => take(place))));
    const rest = found.length - shown.length;
    if (rest) list.append(element("p", { className: "aside" }, `and ${rest.toLocaleString("en")} more`));
    if (query && !found.length) list.append(element("p", { className: "aside" }, "Nothing matches."));
    return found;
  };
  input.oninput = search;
  input.onkeydown = (event) => {
    if (event.key === "Enter") search().slice(0, 1).forEach(take);
  };
  const root = element("div", { className: "finder" }, input, list);
  document.addEventListener("click", (event) => root.contains(event.target) || list.replaceChildren());
  return root;
}
