// A search looks at names alone, since other columns repeat the same words in every row.
for (const input of document.querySelectorAll("input[data-filters]")) {
  input.addEventListener("input", () => {
    const wanted = input.value.toLowerCase(), rows = [...byId(input.dataset.filters).tBodies[0].rows];
    for (const row of rows) row.hidden = !row.cells[0].textContent.toLowerCase().includes(wanted);
    byId(`${input.dataset.filters}-none`).hidden = rows.some((row) => !row.hidden);
  });
}

// The sort is kept for the browser's tab, so that Back returns to it. A browser may forbid storage.
const sortKey = (table) => `edgesched ${location.pathname} ${table.id}`;
function remembered(table, sort) {
  try {
    if (sort) sessionStorage.setItem(sortKey(table), JSON.stringify(sort));
    return JSON.parse(sessionStorage.getItem(sortKey(table)));
  } catch {
    return null;
  }
}

function sortBy(table, [column, sign]) {
  [...table.tHead.rows[0].cells].forEach((heading, at) => {
    heading.ariaSort = at !== column ? null : sign > 0 ? "ascending" : "descending";
  });
  const key = ({ cells }) => ("value" in cells[column].dataset ? Number(cells[column].dataset.value) : cells[column].textContent);
  const body = table.tBodies[0];
  body.append(...[...body.rows].sort((a, b) => sign * ((key(a) > key(b)) - (key(a) < key(b)))));
}

for (const table of document.querySelectorAll("table")) {
  const first = remembered(table) ?? (table.dataset.sort && [Number(table.dataset.sort), -1]);
  if (first && first[0] < table.tHead.rows[0].cells.length) sortBy(table, first);
  for (const heading of table.tHead.rows[0].cells) {
    const choose = () => {
      const sort = [heading.cellIndex, heading.ariaSort === "descending" ? 1 : -1];
      sortBy(table, sort);
      remembered(table, sort);
    };
    heading.addEventListener("click", choose);
    heading.addEventListener("keydown", (event) => event.key === "Enter" && choose());
  }
}
