// The views of a front. `_page.py` writes the data. Names reach the page only through
// `textContent` or `asText`. All plots are SVG, so that the page needs no WebGL.
(() => {
  "use strict";
  const MOST_ROWS = 200, MOST_COLUMNS = 12; // of the table, and of each group in it
  const MOST_LINES = 400; // of one colour in the parallel coordinates. More would fill the area
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent), count = data.count;

  function decoded(text) {
    const bytes = atob(text), buffer = new Uint8Array(bytes.length);
    for (let k = 0; k < bytes.length; k++) buffer[k] = bytes.charCodeAt(k);
    return new Float64Array(buffer.buffer);
  }

  function columnsOf(table) {
    const numbers = decoded(table.numbers);
    return table.names.map((name, k) => ({ name, values: numbers.subarray(k * count, (k + 1) * count) }));
  }

  function element(parent, tag, text = "") {
    const child = parent.appendChild(document.createElement(tag));
    child.textContent = text;
    return child;
  }

  // Plotly reads tags, entities and $…$ in its labels.
  const asText = (name) => name.replace(/[&<>$%]/g, (c) => `&#${c.charCodeAt(0)};`);
  const shown = (value, digits = 6) => (Number.isNaN(value) ? "–" : `${Number(value.toPrecision(digits))}`);

  const objectives = columnsOf(data.objectives), m = objectives.length, prices = columnsOf(data.prices);
  const groups = data.groups.map(([name, table]) => ({ name, columns: columnsOf(table) }));
  const [error, accurate, marks] = [data.error, data.accurate, data.marks].map(decoded);
  const all = [...Array(count).keys()];
  objectives.forEach((objective, k) => {
    objective.marks = [...marks].filter((_, place) => place % m === k);
    objective.label = objective.name + (data.maximize[k] ? " (maximized)" : "");
    const [to, from] = data.log[k] ? [Math.log, Math.exp] : [Number, Number];
    const values = [...objective.values, ...objective.marks].map(to);
    const ends = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b), values[0] ?? 0));
    const [best, worst] = data.maximize[k] ? ends.reverse() : ends;
    objective.share = (value) => (to(value) - best) / (worst - best || 1);
    objective.at = (share) => from(best + share * (worst - best));
  });

  const view = { x: 0, y: Math.min(1, m - 1), color: Math.min(2, m - 1), rated: 0, sort: 0, sign: 1 };
  let kept = all, pinned = null;

  function chooser(parent, label, key, onChange) {
    const select = element(element(parent, "label", `${label} `), "select");
    select.id = key;
    objectives.forEach((objective) => element(select, "option", objective.name));
    select.selectedIndex = view[key];
    select.onchange = () => { view[key] = select.selectedIndex; onChange(); };
  }

  // The details of one point

  function showDetails(row) {
    if (row === null) return;
    const panel = byId("details"), own = prices[view.rated].values[row] || NaN;
    const section = (heading, pairs) => {
      element(panel, "h2", heading);
      const body = element(element(panel, "table"), "tbody");
      for (const cells of pairs) {
        const line = element(body, "tr");
        cells.forEach((text) => element(line, "td", text));
      }
    };
    const listed = (columns) => columns.map((column) => [column.name, shown(column.values[row])]);
    const rates = prices
      .map((price, k) => [k < m ? objectives[k].name : price.name, -price.values[row] / own, k])
      .filter(([, rate, k]) => k !== view.rated && (k < m || (rate !== 0 && !Number.isNaN(own))));
    const errors = Number.isNaN(error[row]) ? [] : [["error, as a share of the ranges", shown(error[row], 2)]];
    panel.replaceChildren();
    section(`Row ${row}${accurate[row] ? "" : ", beyond the accuracy"}`, [...listed(objectives), ...errors]);
    if (rates.length) {
      const heading = `Change of ${objectives[view.rated].name} for one more unit of`;
      section(heading, rates.map(([name, rate]) => [name, shown(rate, 4)]));
    }
    groups.forEach((group) => section(group.name, listed(group.columns)));
  }

  // The plots

  const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["select2d", "zoom2d", "resetScale2d", "toImage"]] };
  const LAYOUT = { dragmode: "select", hovermode: "closest", legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" } };
  const QUIET = { hoverinfo: "skip", showlegend: false }, CHOSEN = "#d62728";
  const dropped = () => { const inside = new Set(kept); return all.filter((row) => !inside.has(row)); };

  function drawScatter() {
    const [x, y, color] = [view.x, view.y, view.color].map((k) => objectives[k]);
    const size = count > 2000 ? 4 : 9;
    const dots = (rows, marker, more) => ({
      mode: "markers", x: rows.map((row) => x.values[row]), y: rows.map((row) => y.values[row]),
      customdata: rows, marker: { size, ...marker }, unselected: { marker: { opacity: 1 } },
      hovertemplate: "row %{customdata}<br>%{x:.6~g}, %{y:.6~g}<extra></extra>", ...more,
    });
    const shaded = (rows) => (m > 2 ? { color: rows.map((row) => color.values[row]), coloraxis: "coloraxis" } : { color: "#1f77b4" });
    const [good, loose] = [1, 0].map((flag) => kept.filter((row) => accurate[row] === flag));
    const axis = (k) => ({
      title: { text: asText(objectives[k].label) }, type: data.log[k] ? "log" : "linear",
      automargin: true, zeroline: false, tickformat: "~g",
    });
    const [cmin, cmax] = [color.at(0), color.at(1)].sort((a, b) => a - b);
    const colorbar = { title: { text: asText(color.label), side: "right" }, thickness: 14, tickformat: "~g" };
    return Plotly.react("scatter", [
      dots(dropped(), { color: "#ddd" }, { showlegend: false }),
      dots(good, shaded(good), { showlegend: false }),
      dots(loose, { ...shaded(loose), symbol: "x" }, { showlegend: false }),
      { mode: "markers", x: [null], y: [null], visible: loose.length > 0, name: "beyond the accuracy", marker: { symbol: "x", size: 9, color: "gray" } },
      { mode: "markers", x: x.marks, y: y.marks, name: "chosen", marker: { symbol: "star", size: 18, color: CHOSEN }, hoverinfo: "skip" },
    ], {
      ...LAYOUT, showlegend: true, margin: { t: 30, r: 20, b: 50, l: 70 }, xaxis: axis(view.x), yaxis: axis(view.y),
      coloraxis: { colorscale: "Viridis", cmin, cmax, colorbar }, selections: [],
    }, CONFIG);
  }

  function drawParallel() {
    // All lines of one colour are one path, broken between points.
    const lines = (rows, value, line) => ({
      ...QUIET, mode: "lines", line: { simplify: false, width: 1, ...line },
      x: rows.flatMap(() => [...objectives.keys(), null]),
      y: rows.flatMap((row) => [...objectives.map((objective) => objective.share(value(objective, row))), null]),
    });
    const thinned = (rows) => rows.filter((_, k) => k % Math.ceil(rows.length / MOST_LINES) === 0);
    const own = (objective, row) => objective.values[row];
    const ticks = objectives.flatMap((objective, k) => [0, 0.25, 0.5, 0.75, 1].map((share) => ({ k, share, value: objective.at(share) })));
    const digits = (k) => {
      const [a, b] = [objectives[k].at(0), objectives[k].at(1)];
      return 3 + Math.min(Math.max(Math.ceil(Math.log10(Math.abs(a / (b - a)))) || 0, 0), 12);
    };
    const axes = objectives.map((_, k) => ({ type: "line", x0: k, x1: k, y0: 0, y1: 1, line: { width: 1 } }));
    const bands = inputs.flatMap((pair, k) => {
      if (pair.every((input) => input.value === "")) return [];
      const [y0, y1] = rangeOf(k).map((end) => Math.min(Math.max(objectives[k].share(end) || 0, 0), 1));
      return [{ type: "line", x0: k, x1: k, y0, y1, line: { width: 7, color: "#ff7f0e" } }];
    });
    return Plotly.react("parallel", [
      lines(thinned(dropped()), own, { color: "#e6e6e6" }),
      lines(thinned(kept), own, { color: "rgba(31, 119, 180, 0.55)" }),
      lines([...objectives[0].marks.keys()], (objective, row) => objective.marks[row], { color: CHOSEN, width: 3 }),
      // Plotly selects only where there are markers.
      { ...QUIET, mode: "markers", x: ticks.map((t) => t.k), y: ticks.map((t) => t.share), marker: { size: 3, color: "#222" } },
    ], {
      ...LAYOUT, margin: { t: 24, r: 20, b: 30, l: 70 }, shapes: [...axes, ...bands], selections: [], selectdirection: "d",
      annotations: ticks.map((t) => ({
        x: t.k, y: t.share, text: shown(t.value, digits(t.k)), showarrow: false, xanchor: "left", xshift: 4,
        bgcolor: "rgba(255, 255, 255, 0.8)", font: { size: 11 },
      })),
      xaxis: {
        tickvals: [...objectives.keys()], ticktext: objectives.map((objective) => asText(objective.label)),
        range: [-0.15, m - 0.6], showgrid: false, zeroline: false, fixedrange: false, automargin: true,
      },
      yaxis: { visible: false, range: [-0.08, 1.08] },
    }, CONFIG);
  }

  // The table

  function drawTable() {
    const columns = [...objectives, ...groups.flatMap((group) => group.columns.slice(0, MOST_COLUMNS))];
    const table = byId("table"), by = columns[view.sort].values;
    table.tHead.replaceChildren();
    table.tBodies[0].replaceChildren();
    const head = element(table.tHead, "tr");
    element(head, "th", "row");
    columns.forEach((column, k) => {
      element(head, "th", column.name).onclick = () => {
        Object.assign(view, { sign: view.sort === k ? -view.sign : 1, sort: k });
        drawTable();
      };
    });
    for (const row of [...kept].sort((a, b) => view.sign * (by[a] - by[b])).slice(0, MOST_ROWS)) {
      const line = element(table.tBodies[0], "tr");
      [row, ...columns.map((column) => shown(column.values[row]))].forEach((text) => element(line, "td", text));
      line.onmouseenter = () => showDetails(row);
      line.onclick = () => { pinned = row; };
    }
    const listed = kept.length > MOST_ROWS ? ` The table has the first ${MOST_ROWS}; a click on a heading sorts it.` : "";
    byId("count").textContent = `${kept.length} of ${count} points.${listed}`;
  }

  // The ranges, which the inputs hold

  const inputs = objectives.map((objective) => {
    const label = element(byId("ranges"), "label", `${objective.name} `);
    return ["from", "to"].map((placeholder) =>
      Object.assign(element(label, "input"), { type: "number", step: "any", placeholder, onchange: update }));
  });
  const rangeOf = (k) => inputs[k].map((input, side) => (input.value === "" ? (side ? Infinity : -Infinity) : Number(input.value)));

  function brush(k, ends) {
    [...ends].sort((a, b) => a - b).forEach((end, side) => { inputs[k][side].value = shown(end, 9); });
  }

  function update() {
    const ranges = objectives.map((_, k) => rangeOf(k));
    kept = all.filter((row) => objectives.every(({ values }, k) => ranges[k][0] <= values[row] && values[row] <= ranges[k][1]));
    drawTable();
    return Promise.all([drawScatter(), drawParallel()]);
  }

  function reset() {
    inputs.flat().forEach((input) => { input.value = ""; });
    update();
  }

  document.title = byId("title").textContent = data.title;
  byId("note").textContent = data.note;
  byId("reset").onclick = reset;
  if (m > 2) [["Across", "x"], ["Up", "y"], ["Colour", "color"]].forEach(([label, key]) => chooser(byId("views"), label, key, drawScatter));
  chooser(byId("rated"), "Rates of", "rated", () => showDetails(pinned));
  byId("scroll").onmouseleave = () => showDetails(pinned);

  update().then(([scatter, parallel]) => {
    // Plotly must finish with its own selection before it is redrawn.
    const onBrush = (plot, apply) => plot.on("plotly_selected", (event) => {
      if (event?.range) { apply(event.range); setTimeout(update); }
    });
    scatter.on("plotly_hover", (event) => showDetails(event.points[0].customdata));
    scatter.on("plotly_unhover", () => showDetails(pinned));
    scatter.on("plotly_click", (event) => { pinned = event.points[0].customdata; });
    onBrush(scatter, (range) => { brush(view.x, range.x); brush(view.y, range.y); });
    onBrush(parallel, (range) => {
      const k = Math.min(Math.max(Math.round((range.x[0] + range.x[1]) / 2), 0), m - 1);
      brush(k, range.y.map(objectives[k].at));
    });
    document.body.dataset.ready = "true";
  });
})();
