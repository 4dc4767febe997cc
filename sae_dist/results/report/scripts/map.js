// The choropleth. A level's shapes are made once, and only recoloured after that.

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const MARKS = {
  unreliable: (view, row) => view.grade[row] === UNRELIABLE,
  unsurveyed: (view, row) => valueOf(view, "n_survey", row) === 0 && view.shade[row] >= 0,
};
const outlines = new Map(Object.entries(data.map?.levels ?? {}));
const isMapped = (view) => view.whole && outlines.has(view.level);

function choropleth({ width, height, blank }) {
  const svg = byId("map");
  const shapeOf = new WeakMap();
  let view, rowOf, shapes, current, lastUnits;
  const zoom = zoomer(svg, width, height, rescale);

  function rescale(units) {
    const crowded = shapes?.length > 1000 && units * svg.clientWidth > width / 3;
    byId("areas").setAttribute("stroke-width", units * (crowded ? 0.2 : 0.6));
    for (const pattern of svg.querySelectorAll("pattern")) {
      pattern.setAttribute("patternTransform", `rotate(45) scale(${units * (crowded ? 0.6 : 1)})`);
    }
    hideTooltip();
    lastUnits = units;
  }

  function build(level) {
    const group = document.createDocumentFragment();
    const add = ([name, d, box]) => {
      const node = group.appendChild(svgPath(box ? { d, "data-name": name } : { d, class: "blank" }));
      const shape = { name, d, box, node };
      shapeOf.set(node, shape);
      return shape;
    };
    blank.forEach(add);
    shapes = outlines.get(level).map(add);
    byId("areas").replaceChildren(group);
    current = null;
    rescale(lastUnits);
  }

  function show(next) {
    if (next.level !== view?.level) build(next.level);
    view = next;
    rowOf = new Map(view.name.map((name, row) => [name, row]));
    for (const { name, node } of shapes) node.setAttribute("fill", colourOf(view, rowOf.get(name)));
    const counts = { blank: blank.length };
    for (const [id, applies] of Object.entries(MARKS)) {
      const marked = shapes.filter(({ name }) => applies(view, rowOf.get(name)));
      byId(id).setAttribute("d", marked.map(({ d }) => d).join(""));
      counts[id] = marked.length;
    }
    const rows = shapes.map(({ name }) => rowOf.get(name));
    counts.withheld = rows.filter((row) => view.grade[row] === WITHHELD).length;
    counts.none = rows.filter((row) => !(view.shade[row] >= 0)).length - counts.withheld;
    leave();
    return counts;
  }

  function outline(shape) {
    for (const id of ["halo", "current"]) byId(id).setAttribute("d", shape?.d ?? "");
  }

  function choose(shape, x, y) {
    outline(shape);
    if (shape.box) current = shape;
    const lines = shape.box ? tooltipLines(view, rowOf.get(shape.name)) : ["No area has this name"];
    showTooltip(shape.name, lines, x, y);
  }

  function leave() {
    outline(null);
    hideTooltip();
  }

  const centre = ({ box: [left, top, right, bottom] }) => new DOMPoint((left + right) / 2, (top + bottom) / 2);

  function goTo(shape, closely) {
    zoom.reveal(shape.box, closely);
    const { x, y } = centre(shape).matrixTransform(svg.getScreenCTM());
    choose(shape, x, y);
  }

  // The nearest shape in a direction, where a step aside counts double.
  function neighbour([dx, dy]) {
    const from = centre(current);
    let [best, least] = [current, Infinity];
    for (const shape of shapes) {
      const to = centre(shape);
      const ahead = (to.x - from.x) * dx + (to.y - from.y) * dy;
      const cost = ahead + 2 * Math.abs((to.x - from.x) * dy + (to.y - from.y) * dx);
      if (ahead > 0 && cost < least) [best, least] = [shape, cost];
    }
    return best;
  }

  const named = (wanted) => shapes.find(({ name }) => name === wanted);

  svg.addEventListener("keydown", (event) => {
    if (!(event.key in ARROWS)) return;
    event.preventDefault();
    goTo(current ? neighbour(ARROWS[event.key]) : (named(view.name[view.order[0]]) ?? shapes[0]));
  });
  followPointer(
    svg,
    ({ target, clientX, clientY }) =>
      shapeOf.has(target) ? choose(shapeOf.get(target), clientX, clientY) : leave(),
    leave,
  );

  return {
    show,
    has: (name) => Boolean(named(name)),
    outline: (name) => outline(named(name)),
    find(name) {
      svg.scrollIntoView({ block: "center" });
      svg.focus();
      goTo(named(name), true);
    },
  };
}

const map = outlines.size ? choropleth(data.map) : null;
