// Numbers and views in words.

const formats = new Map();

function written(value, decimals, percent = false) {
  const key = `${decimals} ${percent}`;
  if (!formats.has(key)) {
    const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
    const style = percent ? "percent" : "decimal";
    formats.set(key, new Intl.NumberFormat("en", { style, ...digits }));
  }
  return value === null ? "" : formats.get(key).format(value);
}

const whole = (value) => written(value, 0);
const amount = (view, value) => written(value, view.decimals, view.percent);
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const levelName = (view) => view.level.replaceAll(":", " and ");

// Replicates cannot show that anything is certain, and a few of them least of all.
function chance(view, value) {
  const least = Math.ceil(100 / view.replicates);
  return value === 0 ? `<${least}%` : value === 1 ? `>${100 - least}%` : written(value, 0, true);
}

function interval(view, row, prefix = "", write = (value) => amount(view, value)) {
  const ends = ["lower", "upper"].map((end) => valueOf(view, prefix + end, row));
  return ends.includes(null) ? "" : ends.map(write).join(" to ");
}

function measureName(view) {
  const code = view.title === view.indicator ? "" : ` (${view.indicator})`;
  return view.title + (view.indicator.endsWith(")") ? "" : code) + lineName(view);
}

function lineName(view) {
  return view.line === null ? "" : `, line ${view.lineInWords}`;
}

function subjectOf(view) {
  const where = view.level === "national" ? "nationally" : `by ${levelName(view)}`;
  return `${view.title} ${where}${lineName(view)}, method ${view.method}`;
}

function surenessOf(view) {
  if (!view.lower) {
    return `${subjectOf(view)}: the run measured no error for these estimates, so they have no
      interval and no grade. Small differences between them may be chance.`;
  }
  const byDesign = `A direct estimate from few clusters is less sure than its CV says. Its interval
    is wider, its CV is raised in proportion before it is graded, and with under
    ${view.enoughFreedom} degrees of freedom (clusters less strata) it is never reliable.`;
  return `Every estimate has a margin of error. Its coefficient of variation (CV) is its typical
    error as a share of the estimate itself, so a smaller CV is better. ${view.enoughFreedom ? byDesign : ""}`;
}
