// The table of estimates: searched, sorted, and drawn a page at a time.

const POOR = data.countsPeople ? "Poor people" : "Number poor";

// Those that the view has. `key` is the column that it sorts by, and `help` goes in the glossary.
function columnsOf(view) {
  const count = (key) => (row) => whole(valueOf(view, key, row));
  const poorCell = (row) => {
    const note = valueOf(view, "count_note", row);
    return note ? element("span", { title: `This count ${note}` }, `† ${count("poor")(row)}`) : count("poor")(row);
  };
  const grade = (row) =>
    view.grade[row] < 0
      ? ""
      : element("span", { class: `grade g${view.grade[row]}` }, data.grades[view.grade[row]]);
  const columns = [
    { key: "name", title: capitalised(levelName(view)), rising: true, cell: nameCell(view) },
    { key: "estimate", title: "Estimate", cell: (row) => amount(view, valueOf(view, "estimate", row)) },
    {
      key: "lower",
      title: "95% interval",
      cell: (row) => interval(view, row),
      help: `Where the true value is likely to lie, if the method's assumptions hold. It comes from
        the ${view.errorMeasure}.`,
    },
    {
      key: "cv",
      title: "CV",
      cell: (row) => written(valueOf(view, "cv", row), 1, true),
      help: `The typical error as a share of the estimate. It can be large where the estimate is
        near 0, even though the interval is narrow.`,
    },
    view.grades.some(Boolean) && { key: "grade", title: "Reliability", cell: grade },
    {
      key: "poor",
      title: POOR,
      cell: poorCell,
      help:
        (data.countsPeople
          ? "The poverty rate times the population. A place with a low rate can hold many poor people."
          : `The poverty rate times the population, in which each record counts once: the job gives
            no household size.`) +
        (view.count_note ? " † marks a count that may be too low, as rows with missing values were left out." : ""),
    },
    {
      key: "rank",
      title: "Rank",
      rising: true,
      cell: count("rank"),
      help:
        `1 is the ${view.first}.` +
        (view.rank_lower ? "" : " An interval for it needs replicates, and this method has none."),
    },
    {
      key: "rank_lower",
      title: "Likely ranks",
      rising: true,
      cell: (row) => interval(view, row, "rank_", whole),
      help: "A 95% interval for the true rank.",
    },
    {
      key: "probability",
      title: `Chance in ${view.first} fifth`,
      cell: (row) => chance(view, valueOf(view, "probability", row)),
      help: `The probability of truly being among the ${view.first} fifth of the places at this
        level, from ${whole(view.replicates)} replicates.`,
    },
    {
      key: "n_survey",
      title: "In survey",
      cell: count("n_survey"),
      help: "The records surveyed there. With none, an estimate depends on the model alone.",
    },
    { key: "n_census", title: "In census", cell: count("n_census") },
  ];
  return columns.filter((column) => view[column.key]);
}

function nameCell(view) {
  return (row) => {
    const name = view.name[row];
    if (!isMapped(view) || !map.has(name)) return name;
    const button = element("button", { title: "Show on the map" }, name);
    button.addEventListener("click", () => map.find(name));
    return button;
  };
}

function estimatesTable() {
  const table = byId("estimates");
  const collator = new Intl.Collator(undefined, { numeric: true });
  const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  let view, columns, sorted, names;
  let chosen = null; // the column and direction that the reader asked for

  const paged = pager("table-pages", (rows) => table.tBodies[0].replaceChildren(...rows.map(line)));

  function line(row) {
    const cells = columns.map(({ key, cell }) =>
      key === "name"
        ? element("th", { scope: "row", "data-column": key }, cell(row))
        : element("td", { "data-column": key }, cell(row)),
    );
    return element("tr", {}, ...cells);
  }

  function sort() {
    const { key, rising } = view[chosen?.key] ? chosen : { key: "rank", rising: true };
    const values = view[key] ?? [];
    const known = (row) => (values[row] ?? null) !== null && !(key === "grade" && values[row] < 0);
    const compare = key === "name" ? collator.compare : (a, b) => a - b;
    // Estimates that are equal as shown keep the order of their full values.
    const ranked = new Set(view.order);
    const rows = [...view.order, ...[...view.name.keys()].filter((row) => !ranked.has(row))];
    const present = rows.filter(known);
    if (key === "estimate" && values[present[0]] > values[present.at(-1)] === rising) present.reverse();
    present.sort((a, b) => (rising ? 1 : -1) * compare(values[a], values[b]));
    sorted = [...present, ...rows.filter((row) => !known(row))];
    for (const cell of table.tHead.rows[0].cells) {
      if (cell.dataset.column === key) cell.setAttribute("aria-sort", rising ? "ascending" : "descending");
      else cell.removeAttribute("aria-sort");
    }
    search();
  }

  function search() {
    const text = folded(byId("search").value.trim());
    if (text) names ??= view.name.map(folded);
    const found = text ? sorted.filter((row) => names[row].includes(text)) : sorted;
    paged(found, Number(byId("page-size").value));
  }

  function heading({ key, title, rising = false }) {
    const cell = element("th", { scope: "col", "data-column": key }, element("button", {}, title));
    cell.addEventListener("click", () => {
      const now = cell.getAttribute("aria-sort");
      chosen = { key, rising: now ? now === "descending" : rising };
      sort();
    });
    return cell;
  }

  byId("search").addEventListener("input", search);
  byId("page-size").addEventListener("change", search);

  return (next) => {
    [view, columns, names] = [next, columnsOf(next), null];
    const part = view.whole ? "" : `: the first ${whole(view.name.length)} of ${whole(view.count)}`;
    byId("table-title").textContent = subjectOf(view) + part;
    table.tHead.replaceChildren(element("tr", {}, ...columns.map(heading)));
    const entry = ({ title, help }) =>
      element("div", {}, element("dt", {}, `${title}. `), element("dd", {}, help));
    byId("glossary").replaceChildren(...columns.filter(({ help }) => help).map(entry));
    sort();
  };
}
