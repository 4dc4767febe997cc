// The choice of view, and showing it everywhere.

// For each list: what tells views apart, and what to call them.
const CHOICES = {
  indicator: [({ indicator, line }) => indicator + (line === null ? "" : ` at ${line}`), measureName],
  level: [({ level }) => level, levelName],
  method: [({ method }) => method, ({ method }) => method],
};
const [showList, showCurve, showTable] = [rankedList(), rankedCurve(), estimatesTable()];

function showPicture(view) {
  const mapped = isMapped(view);
  const curved = !mapped && view.ranked > LISTED;
  byId("picture").hidden = !mapped && !curved;
  byId("map-frame").hidden = !mapped;
  byId("curve-frame").hidden = !curved;
  if (curved) showCurve(view);
  showLegend(view, mapped ? map.show(view) : {});
  byId("hint").textContent = mapped
    ? "Point at an area, tap it, or use the arrow keys. Double-click or pinch to zoom, and drag to move."
    : `Point or tap to read a value.${map && view.whole ? " The boundaries cannot draw this level." : ""}`;
}

function showGrades(view) {
  byId("sureness").textContent = surenessOf(view);
  byId("grades").hidden = !view.grades.some(Boolean);
  const bar = (flex, grade) => (flex ? element("div", { class: `g${grade}`, style: { flex } }) : "");
  byId("grade-bar").replaceChildren(...view.grades.map(bar));
  byId("grades").querySelectorAll("li").forEach((item, grade) => {
    item.querySelector("b").textContent = whole(view.grades[grade]);
    item.hidden = grade === WITHHELD && !view.grades[grade];
  });
}

function show(view) {
  for (const [id, [keyOf]] of Object.entries(CHOICES)) byId(id).value = keyOf(view);
  byId("subject").textContent = `${subjectOf(view)}.`;
  byId("meaning").textContent = view.ranked ? view.meaning : "There is no estimate to show.";
  byId("method-note").textContent = `How ${view.method} works. ${view.methodInWords}`;
  hideTooltip();
  showPicture(view);
  showList(view);
  showGrades(view);
  showTable(view);
}

// Not every method has every indicator and level, so the other choices may have to give way.
function nearestView(changed) {
  const agreement = (view) =>
    Object.entries(CHOICES).reduce(
      (sum, [id, [keyOf]]) => sum + (keyOf(view) === byId(id).value) * (id === changed ? 3 : 1),
      0,
    );
  return data.views.reduce((best, view) => (agreement(view) > agreement(best) ? view : best));
}

for (const [id, [keyOf, nameOf]] of Object.entries(CHOICES)) {
  const names = new Map();
  for (const view of data.views) if (!names.has(keyOf(view))) names.set(keyOf(view), nameOf(view));
  byId(id).append(...[...names].map(([value, name]) => element("option", { value }, name)));
  byId(id).addEventListener("change", () => show(opened(nearestView(id))));
}

addEventListener("beforeprint", () => {
  const closed = [...document.querySelectorAll("details:not([open])")];
  const setOpen = (open) => closed.forEach((details) => (details.open = open));
  setOpen(true);
  addEventListener("afterprint", () => setOpen(false), { once: true });
});

show(opened(data.views[0]));
