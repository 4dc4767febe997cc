// What is known of one domain, beside the pointer or the keyboard's place.

function tooltipLines(view, row) {
  const get = (column) => valueOf(view, column, row);
  if (get("grade") === WITHHELD) return ["Withheld: too small to publish"];
  if (get("estimate") === null) return ["No estimate"];
  const surveyed = get("n_survey");
  const ranks = interval(view, row, "rank_", whole);
  const grade = data.grades[get("grade")];
  const cv = written(get("cv"), 1, true);
  return [
    element("strong", {}, amount(view, get("estimate"))),
    interval(view, row) && `95% interval: ${interval(view, row)}`,
    grade && capitalised(grade) + (cv && ` (CV ${cv})`),
    get("poor") !== null && `${POOR}: ${whole(get("poor"))}`,
    get("count_note") && `That ${get("count_note")}`,
    get("rank") && `Rank ${whole(get("rank"))} of ${whole(view.ranked)}${ranks && ` (${ranks})`}`,
    surveyed === 0 ? "Not surveyed: from the model alone" : surveyed && `Surveyed: ${whole(surveyed)}`,
  ].filter(Boolean);
}

function showTooltip(name, lines, x, y) {
  const tooltip = byId("tooltip");
  const rows = lines.map((line) => element("span", {}, line));
  tooltip.replaceChildren(element("b", {}, name), ...rows);
  tooltip.hidden = false;
  const { offsetWidth: width, offsetHeight: height } = tooltip;
  const room = document.documentElement.clientWidth - width - 4;
  const left = clamp(x + 16 > room ? x - 16 - width : x + 16, 4, room);
  const top = y + 16 + height > innerHeight ? y - 16 - height : y + 16;
  Object.assign(tooltip.style, { left: `${left + scrollX}px`, top: `${top + scrollY}px` });
}

function hideTooltip() {
  byId("tooltip").hidden = true;
}

// `point` gets a mouse's moves and a finger's taps. What a finger chose stays until the next tap.
function followPointer(node, point, leave) {
  node.addEventListener("pointermove", (event) => {
    if (event.pointerType !== "touch" && !event.buttons) point(event);
  });
  node.addEventListener("click", point);
  node.addEventListener("pointerleave", (event) => event.pointerType !== "touch" && leave());
  document.addEventListener("pointerdown", leave);
  document.addEventListener("keydown", (event) => ["Escape", "Tab"].includes(event.key) && leave());
}
