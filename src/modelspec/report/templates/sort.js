// A click on a heading sorts by that column, and a second click reverses it. Empty cells always come last.
for (const table of document.querySelectorAll(".sortable table")) {
  const headings = [...table.tHead.rows[0].cells], body = table.tBodies[0];
  const words = new Intl.Collator(undefined, {numeric: true});
  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      const rows = [...body.rows], numeric = rows.some(row => "value" in row.cells[column].dataset);
      const key = row => (numeric ? row.cells[column].dataset.value : row.cells[column].textContent) || "";
      rows.sort((one, other) => {
        const a = key(one), b = key(other);
        return !a || !b ? !a - !b : sign * (numeric ? a - b : words.compare(a, b));
      });
      body.append(...rows);
      headings.forEach(each => each.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    });
  });
}
