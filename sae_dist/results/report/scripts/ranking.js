// The ranked charts: a list with names, and where there is no map a curve of every domain.

const LISTED = 15;

// Round ticks that take in some rows' estimates and intervals, and a value's place from 0 to 1.
function axisOf(view, rows) {
  let [low, high] = [Infinity, -Infinity];
  for (const row of rows) {
    const estimate = view.estimate[row];
    low = Math.min(low, valueOf(view, "lower", row) ?? estimate, estimate);
    high = Math.max(high, valueOf(view, "upper", row) ?? estimate, estimate);
  }
  if (view.percent || low === high) low = Math.min(low, 0);
  const rough = (high - low || 1) / 6;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough);
  const first = Math.floor(low / step + 1e-9);
  const steps = Math.max(Math.ceil(high / step - 1e-9) - first, 1);
  const ticks = Array.from({ length: steps + 1 }, (_, place) => (first + place) * step);
  const decimals = clamp(-Math.floor(Math.log10(step) + 1e-9) - 2 * view.percent, 0, 20);
  return {
    labels: ticks.map((tick) => element("span", {}, written(tick, decimals, view.percent))),
    place: (value) => (value / step - first) / steps,
  };
}

function rankedList() {
  let view;
  const paged = pager("ranking-pages", (rows) => {
    const axis = axisOf(view, rows);
    byId("ranked").replaceChildren(...rows.map((row) => item(row, axis)));
    byId("ranked-axis").replaceChildren(element("div", {}, axis.labels[0], axis.labels.at(-1)));
    const digits = (texts) => `${Math.max(...texts.map((text) => text.length)) + 1}ch`;
    const values = rows.map((row) => amount(view, view.estimate[row]));
    byId("ranking").style.setProperty("--value-width", digits(values));
    byId("ranking").style.setProperty("--rank-width", digits(rows.map(rankOf)));
  });
  const rankOf = (row) => whole(valueOf(view, "rank", row));

  function item(row, axis) {
    const at = (column) => 100 * axis.place(view[column][row]);
    const track = element("span", { class: "track" });
    if (interval(view, row)) {
      const style = { left: `${at("lower")}%`, width: `${at("upper") - at("lower")}%` };
      track.append(element("span", { class: "range", style }));
    }
    const style = { left: `${at("estimate")}%`, background: colourOf(view, row) };
    track.append(element("span", { class: "point", style }));
    const doubtful = view.grade[row] === UNRELIABLE ? "* " : "";
    return element(
      "li",
      { "data-row": row },
      element("span", { class: "place" }, rankOf(row)),
      element("span", { class: "name" }, doubtful, view.name[row]),
      track,
      element("span", { class: "value" }, amount(view, view.estimate[row])),
    );
  }

  function point({ target, clientX, clientY }) {
    const row = target.closest("li")?.dataset.row;
    if (row === undefined) return;
    if (isMapped(view)) map.outline(view.name[row]);
    showTooltip(view.name[row], tooltipLines(view, row), clientX, clientY);
  }
  followPointer(byId("ranked"), point, () => {
    if (isMapped(view)) map.outline(null);
    hideTooltip();
  });

  return (next) => {
    view = next;
    byId("ranking").hidden = !view.ranked;
    if (!view.ranked) return;
    byId("ranking-title").textContent = view.ranked > 1 ? `The ${view.first} first` : view.title;
    byId("ranking-pages").hidden = view.ranked <= LISTED;
    byId("ranking-note").textContent = [
      view.lower ? "A dot is the estimate, and its line the 95% interval." : "",
      view.lower && view.ranked > 1 ? "Where lines overlap much, the order is uncertain." : "",
      view.grades[UNRELIABLE] ? "* marks an unreliable estimate." : "",
    ].join(" ");
    paged(view.order, LISTED);
  };
}

function rankedCurve() {
  const svg = byId("curve");
  const cursor = svgPath({ class: "cursor" });
  const SIDE = 1000;
  let view, axis, current;
  const x = (place) => ((SIDE * (place + 0.5)) / view.order.length).toFixed(2);
  const y = (value) => (SIDE * (1 - axis.place(value))).toFixed(1);

  function choose(place) {
    current = clamp(place, 0, view.order.length - 1);
    const row = view.order[current];
    cursor.setAttribute("d", `M${x(current)} 0V${SIDE}`);
    const at = new DOMPoint(x(current), y(view.estimate[row])).matrixTransform(svg.getScreenCTM());
    showTooltip(view.name[row], tooltipLines(view, row), at.x, at.y);
  }

  function point({ clientX }) {
    const { left, width } = svg.getBoundingClientRect();
    choose(Math.floor(((clientX - left) / width) * view.order.length));
  }
  followPointer(svg, point, () => {
    cursor.removeAttribute("d");
    hideTooltip();
  });
  svg.addEventListener("keydown", (event) => {
    if (!ARROWS[event.key]?.[0]) return;
    event.preventDefault();
    choose(current + ARROWS[event.key][0]);
  });

  return (next) => {
    [view, axis, current] = [next, axisOf(next, next.order), -1];
    const points = view.colours.map(() => []);
    const intervals = [];
    // A screen has no room for more than about a thousand.
    const every = Math.ceil(view.order.length / SIDE);
    view.order.forEach((row, place) => {
      if (place % every && place < view.order.length - 1) return;
      points[view.shade[row]].push(`M${x(place)} ${y(view.estimate[row])}h.01`);
      if (interval(view, row)) intervals.push(`M${x(place)} ${y(view.lower[row])}V${y(view.upper[row])}`);
    });
    const grid = axis.labels.map((_, place, { length }) => `M0 ${(SIDE * place) / (length - 1)}H${SIDE}`);
    const dot = view.order.length > 100 ? 5 : 7;
    const path = (name, parts, more) => svgPath({ class: name, d: parts.join(""), ...more });
    svg.setAttribute("viewBox", `0 0 ${SIDE} ${SIDE}`);
    svg.replaceChildren(
      path("grid", grid),
      path("intervals", intervals, { "stroke-width": clamp(200 / view.order.length, 0.6, 2.5) }),
      path("rims", points.flat(), { "stroke-width": dot + 1.5 }),
      ...view.colours.map((stroke, shade) => path("points", points[shade], { stroke, "stroke-width": dot })),
      cursor,
    );
    byId("curve-axis").replaceChildren(...axis.labels);
    const count = whole(view.order.length);
    byId("curve-title").textContent =
      (view.whole ? `All ${count} in order` : `The first ${count} of ${whole(view.ranked)}`) +
      (view.lower ? ", with 95% intervals" : "") +
      (every > 1 ? ` (1 in ${every} is drawn)` : "");
    const ends = [`← ${view.first}`, `rank ${count}`];
    byId("curve-ends").replaceChildren(...ends.map((text) => element("span", {}, text)));
  };
}
