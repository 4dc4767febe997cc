// What the colours and marks mean. `counts` says how many shapes have each mark.

function swatch(background) {
  return element("span", { class: "swatch", style: { background } });
}

function markSwitch(id, text) {
  const box = element("input", { type: "checkbox" });
  box.checked = !byId(id).hasAttribute("hidden");
  box.addEventListener("change", () => byId(id).toggleAttribute("hidden", !box.checked));
  return [element("label", {}, box, element("span", { class: `swatch ${id}` }), text)];
}

function showLegend(view, counts = {}) {
  const classes = view.colours.map((colour, place) => [swatch(colour), view.labels[place]]);
  const marks = [
    counts.unreliable && markSwitch("unreliable", "Unreliable"),
    counts.unsurveyed && markSwitch("unsurveyed", "Not surveyed"),
    counts.withheld && [swatch(data.greys.withheld), "Withheld"],
    counts.none && [swatch(data.greys.none), "No estimate"],
    counts.blank && [swatch("#fff"), "Name not matched"],
  ].filter(Boolean);
  const items = (entries) => entries.map((parts) => element("li", {}, ...parts));
  const gap = element("li", { class: "break", role: "presentation" });
  byId("legend").replaceChildren(...items(classes), gap, ...items(marks));
}
