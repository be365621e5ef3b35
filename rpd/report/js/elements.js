// Users' names reach the page through these two only, so that they stay text.

/** An element with these properties. Children that are strings become text nodes. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** For the two libraries, which read what they are given as HTML, and $x$ as a formula. */
function escaped(text) {
  return text.replace(/[&<>$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
}

function button(label, onclick, title = "") {
  return element("button", { type: "button", onclick, title }, label);
}

/** Run an action for each of these keys. All other keys, and shortcuts, stay the browser's. */
function onKeys(target, actions) {
  target.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(actions, event.key)) return;
    event.preventDefault();
    actions[event.key]();
  });
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

function indices(count) {
  return Array.from({ length: count }, (_, k) => k);
}
