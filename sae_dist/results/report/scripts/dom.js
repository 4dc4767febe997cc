// The page's data, and the making of elements. Text only ever enters the page as text nodes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const [UNRELIABLE, WITHHELD] = [2, 3]; // places in data.grades

// A view with the columns of its domains. A column that has no value at all is absent.
function opened(view) {
  return { ...data.domains[view.domains], ...view };
}

function valueOf(view, column, row) {
  return view[column]?.[row] ?? null;
}

function colourOf(view, row) {
  if (view.grade[row] === WITHHELD) return data.greys.withheld;
  return view.colours[view.shade[row]] ?? data.greys.none;
}

function filled(node, { style, ...attributes }, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  Object.assign(node.style, style); // the page's policy forbids the attribute
  node.append(...children);
  return node;
}

function element(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function svgPath(attributes) {
  return filled(document.createElementNS(byId("map").namespaceURI, "path"), attributes, []);
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

// Previous and next buttons. `draw` gets the items of a page, and the first one's place.
function pager(id, draw) {
  const [previous, label, next] = byId(id).children;
  let items, size, start;
  function turnTo(first) {
    start = first;
    const end = Math.min(start + size, items.length);
    label.textContent = end
      ? `${whole(start + 1)} to ${whole(end)} of ${whole(items.length)}`
      : "Nothing found";
    previous.disabled = start === 0;
    next.disabled = end === items.length;
    previous.hidden = next.hidden = items.length <= size;
    draw(items.slice(start, end), start);
  }
  previous.addEventListener("click", () => turnTo(start - size));
  next.addEventListener("click", () => turnTo(start + size));
  return (all, perPage) => {
    [items, size] = [all, perPage];
    turnTo(0);
  };
}
