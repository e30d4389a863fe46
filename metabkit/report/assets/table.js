// Sorts and filters every table of the page. In a notebook each output brings this script.
if (!window.metabkitTables) {
  window.metabkitTables = true;
  const collator = new Intl.Collator(undefined, { numeric: true });
  const number = (text) => Number(text.replace("∞", "Infinity").replace(/^[<>] /, ""));

  const sort = (event) => {
    const header = event.target.closest?.(".mk-table th");
    if (!header || (event.type === "keydown" && event.key !== "Enter")) return;
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const numeric = header.classList.contains("n");
    const body = header.closest("table").tBodies[0];
    const rows = [...body.rows].map((row) => [row.cells[header.cellIndex].textContent, row]);
    rows.sort(([a], [b]) => {
      if (!a || !b) return !a - !b; // empty cells stay last
      return sign * (numeric ? number(a) - number(b) || 0 : collator.compare(a, b));
    });
    body.append(...rows.map(([, row]) => row));
  };
  document.addEventListener("click", sort);
  document.addEventListener("keydown", sort);

  // Nothing unfolds on paper.
  addEventListener("beforeprint", () => {
    const closed = document.querySelectorAll(".mk details:not([open], .mk-off-paper)");
    for (const details of closed) details.open = true;
    addEventListener("afterprint", () => closed.forEach((details) => (details.open = false)), { once: true });
  });

  document.addEventListener("input", ({ target }) => {
    if (!target.matches?.(".mk-table input")) return;
    const wanted = target.value.trim().toLowerCase();
    for (const row of target.closest(".mk-table").querySelectorAll("tbody tr")) {
      row.hidden = ![...row.cells].some((cell) => cell.textContent.toLowerCase().includes(wanted));
    }
  });
}
