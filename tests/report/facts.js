// Writes what a reader would see in each frame, with every fold open, as JSON.
onload = () => {
  const facts = [...document.querySelectorAll("iframe")].map(frame => {
    const page = frame.contentDocument;
    const all = selector => [...page.querySelectorAll(selector)];
    const room = page.documentElement.clientWidth;
    const textUnopened = page.body.innerText;
    all("details").forEach(details => details.open = true);

    const isCut = cell => cell.getBoundingClientRect().right > room || cell.scrollWidth > cell.clientWidth + 1;
    // A cell's heading is above its column, or else in the cell itself.
    const headingOf = cell => {
      const above = cell.closest("table").tHead.rows[0].cells[cell.cellIndex];
      return above.offsetWidth ? above.innerText : JSON.parse(getComputedStyle(cell, "::before").content);
    };
    const rowsOf = table => [...table.querySelectorAll("tbody tr")]
      .map(row => Object.fromEntries([...row.cells].map(cell => [headingOf(cell), cell.innerText])));
    return {
      overflow: page.documentElement.scrollWidth - room,
      cut: [...all("td, th").filter(isCut), ...all(".table").filter(isCut)].map(node => node.innerText),
      tables: Object.fromEntries(all(".table").map(table => [table.id, rowsOf(table)])),
      questions: all("h2").map(heading => heading.innerText),
      images: all("img").map(image => image.complete ? image.naturalWidth : 0),
      references: all("*").flatMap(node => ["src", "srcset", "href"].map(name => node.getAttribute(name)))
        .filter(Boolean).map(reference => reference.slice(0, 5)),
      requests: frame.contentWindow.performance.getEntriesByType("resource").map(entry => entry.name),
      injected: all("b, script").length,
      text: page.body.innerText,
      textUnopened,
    };
  });
  document.getElementById("result").textContent = JSON.stringify(facts);
};
