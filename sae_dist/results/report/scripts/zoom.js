// Zooming and panning an SVG, by its viewBox. `changed` gets the map's units in a pixel.

function zoomer(svg, width, height, changed) {
  const MOST = 200;
  const pointers = new Map();
  let [zoom, x, y] = [1, width / 2, height / 2]; // (x, y) is at the centre

  function moveTo(newZoom, newX, newY) {
    zoom = clamp(newZoom, 1, MOST);
    const [w, h] = [width / zoom, height / zoom];
    [x, y] = [clamp(newX, w / 2, width - w / 2), clamp(newY, h / 2, height - h / 2)];
    svg.setAttribute("viewBox", [x - w / 2, y - h / 2, w, h].join(" "));
    svg.classList.toggle("zoomed", zoom > 1);
    byId("zoom-out").disabled = byId("zoom-reset").disabled = zoom === 1;
    changed(unitsPerPixel());
  }

  function unitsPerPixel() {
    return Math.max(width / (svg.clientWidth || 600), height / (svg.clientHeight || 600)) / zoom;
  }

  // The place under `event` stays where it is.
  function zoomBy(factor, event) {
    const at = event
      ? new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse())
      : { x, y };
    const shrink = zoom / clamp(zoom * factor, 1, MOST);
    moveTo(zoom * factor, at.x + (x - at.x) * shrink, at.y + (y - at.y) * shrink);
  }

  function drag(event) {
    const before = pointers.get(event.pointerId);
    if (!before) return;
    pointers.set(event.pointerId, event);
    const other = [...pointers.values()].find((each) => each !== event);
    if (other) {
      const gap = (one) => Math.hypot(one.clientX - other.clientX, one.clientY - other.clientY) || 1;
      zoomBy(gap(event) / gap(before), other);
    } else if (zoom > 1) {
      const units = unitsPerPixel();
      const [dx, dy] = [event.clientX - before.clientX, event.clientY - before.clientY];
      moveTo(zoom, x - dx * units, y - dy * units);
    }
  }

  function wheel(event) {
    if (!event.ctrlKey && !event.metaKey) return; // a plain wheel scrolls the page
    event.preventDefault();
    zoomBy(Math.exp(-clamp(event.deltaY, -40, 40) / 100), event);
  }

  const reset = () => moveTo(1, x, y);
  const keys = { "+": () => zoomBy(2), "=": () => zoomBy(2), "-": () => zoomBy(0.5), 0: reset };
  byId("zoom-in").addEventListener("click", keys["+"]);
  byId("zoom-out").addEventListener("click", keys["-"]);
  byId("zoom-reset").addEventListener("click", reset);
  svg.addEventListener("keydown", (event) => event.ctrlKey || event.metaKey || keys[event.key]?.());
  svg.addEventListener("dblclick", (event) => zoomBy(2, event));
  svg.addEventListener("wheel", wheel, { passive: false });
  svg.addEventListener("pointerdown", (event) => event.button || pointers.set(event.pointerId, event));
  addEventListener("pointermove", drag);
  for (const end of ["pointerup", "pointercancel"]) {
    addEventListener(end, (event) => pointers.delete(event.pointerId));
  }
  new ResizeObserver(() => changed(unitsPerPixel())).observe(svg.parentNode);
  reset();

  return {
    // Bring a box into sight, and with `closely` make it large enough to see.
    reveal([left, top, right, bottom], closely) {
      const [w, h] = [right - left, bottom - top];
      const [midX, midY] = [left + w / 2, top + h / 2];
      const outside = Math.max(Math.abs(midX - x) / width, Math.abs(midY - y) / height) > 0.45 / zoom;
      if (closely) moveTo(Math.min(width / w, height / h) / 12, midX, midY);
      else if (outside) moveTo(zoom, midX, midY);
    },
  };
}
