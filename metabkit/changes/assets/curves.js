// One feature's samples and group means as an SVG. Names only ever become text nodes.
const data = JSON.parse(root.querySelector(".mk-data").textContent);
const bytes = atob(data.values);
const timed = data.time !== null && data.ticks.length > 1;
const colour = (group) => data.colours[group % data.colours.length];
const digits = (x, n = 3) => String(Number(x.toPrecision(n))).replace("-", "−");
const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
const timeLabel = (time) => data.ticks.find(([at]) => at === time)?.[1] || digits(time, 6);

// Lines that fit `width` in a font, broken at spaces or hyphens, and else anywhere.
const ruler = document.createElement("canvas").getContext("2d");
function wrap(text, width, font) {
  ruler.font = `${font} Helvetica, Arial, sans-serif`;
  const fits = (line) => ruler.measureText(line.trimEnd()).width <= width;
  const lines = [""];
  for (const word of text.match(/[^\s-]*[\s-]*/gu)) {
    for (const piece of fits(word) ? [word] : word) {
      if (fits(lines.at(-1) + piece)) lines[lines.length - 1] += piece;
      else lines.push(piece);
    }
  }
  return lines;
}

// Of a large study, evenly spaced subjects of each group are drawn. Means are always of all.
const MOST_SERIES = 100;
const seriesKey = (group, subject) => `${group} ${subject}`;
const allSeries = [...new Map(data.subject.map((subject, i) => [seriesKey(data.group[i], subject), data.group[i]]))];
const drawnSeries = new Set(grouped(allSeries, ([, group]) => group).flatMap((same) => {
  const step = allSeries.length > MOST_SERIES ? Math.ceil((same.length * data.groups.length) / MOST_SERIES) : 1;
  return same.filter((_, i) => i % step === 0).map(([key]) => key);
}));
const fewerSubjects = drawnSeries.size < allSeries.length
  ? `a sample of ${drawnSeries.size} of ${allSeries.length.toLocaleString("en")} is drawn, and the means are of all` : "";

function filled(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}
const tag = (name, attributes = {}, ...children) => filled(document.createElement(name), attributes, children);
const shape = (name, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);

function grouped(items, key) {
  const groups = new Map();
  for (const item of items) groups.get(key(item))?.push(item) ?? groups.set(key(item), [item]);
  return [...groups.values()];
}

function samplesOf(feature) {
  return data.samples.flatMap((sample, i) => {
    const at = 2 * (feature * data.samples.length + i);
    const code = bytes.charCodeAt(at) + 256 * bytes.charCodeAt(at + 1);
    const [group, subject] = [data.group[i], data.subject[i]];
    const [x, visit] = timed ? [data.time[i], data.visit[i]] : [group, group];
    if (!code || group < 0 || x === null) return [];
    const y = data.low[feature] + ((code >> 1) - 1) * data.step[feature];
    return [{ sample, subject, group, x, visit, y, censored: code % 2 === 1 }];
  });
}

// Each subject counts once in a mean, however many samples it has there.
function meansOf(samples) {
  const average = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
  return grouped(samples, (s) => `${s.group} ${s.visit}`).map((cell) => {
    const levels = grouped(cell, (s) => s.subject).map((own) => average(own.map((s) => s.y)));
    const [y, n] = [average(levels), levels.length];
    const error = n > 1 ? Math.sqrt(average(levels.map((level) => (level - y) ** 2)) / (n - 1)) : 0;
    return { group: cell[0].group, x: cell[0].visit, y, error, n };
  });
}

function roundTicks(low, high, wanted) {
  const power = 10 ** Math.floor(Math.log10((high - low) / wanted));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= wanted);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function xTicks(left, right, wanted) {
  if (!timed) return data.groups.map((name, i) => [i, shorten(name, Math.floor(60 / data.groups.length))]);
  const times = data.ticks.length <= 14 ? data.ticks.map(([at]) => at) : roundTicks(left, right, wanted);
  return times.map((time) => [time, timeLabel(time)]);
}

// `lines` go under the title, and `marked` is a span of times to shade. A chart that is not
// `small` holds its own legend and key, so that it can be saved and stand alone.
function drawCurves(feature, title, { small = false, lines = [], marked = null } = {}) {
  const width = small ? 290 : 480;
  const svg = shape("svg", { role: "img", "aria-label": title });
  filled(svg, { "font-family": "Helvetica, Arial, sans-serif", "font-size": 12, fill: "#1d2329" }, []);
  const add = (...parts) => svg.appendChild(shape(...parts));
  const write = (text, x, y, more = {}) => add("text", { x, y, "text-anchor": "middle", ...more }, text);
  const paper = add("rect", { width, fill: "white" });
  const endAt = (height) => {
    paper.setAttribute("height", height);
    return filled(svg, { viewBox: `0 0 ${width} ${height}` }, []);
  };
  // Returns the height at which the text ends.
  const paragraph = (text, y, size, more) => {
    const parts = wrap(text, width - 10, `${more["font-weight"] ?? ""} ${size}px`);
    const spans = parts.map((line) => shape("tspan", { x: 4, y: (y += size + 3) }, line));
    add("text", { "font-size": size, ...more }, ...spans);
    return y;
  };
  let top = paragraph(title, 0, small ? 13 : 15, { "font-weight": "bold" });
  for (const line of lines) top = paragraph(line, top, 12, { fill: "#444", class: "mk-caption" });
  top += small ? 9 : 16;

  if (!small && data.groups.length > 1) {
    let keyX = 4;
    data.groups.forEach((name, i) => {
      const parts = wrap(name, width - 24, "12px");
      const length = Math.max(...parts.map((line) => ruler.measureText(line).width));
      if (keyX > 4 && keyX + length + 14 > width) [keyX, top] = [4, top + 16];
      add("circle", { cx: keyX + 5, cy: top, r: 5, fill: colour(i) });
      parts.forEach((line, n) => write(line, keyX + 14, (top += n ? 16 : 0) + 4, { "text-anchor": "start" }));
      keyX += length + 28;
    });
    top += 14;
  }
  const height = top + (small ? 165 : 300);
  const samples = samplesOf(feature);
  if (!samples.length) write("No sample has a value.", width / 2, height / 2);
  if (!samples.length) return endAt(height);
  const series = grouped(samples, (s) => seriesKey(s.group, s.subject)).filter(([s]) => drawnSeries.has(seriesKey(s.group, s.subject)));

  const means = meansOf(samples);
  const [left, right, bottom] = [50, width - 8, height - 36];
  const extent = (values) => values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);
  const [low, high] = extent([...series.flat().map((s) => s.y), ...means.flatMap((m) => [m.y - m.error, m.y + m.error])]);
  const margin = 0.05 * (high - low) || 0.5;
  const [first, last] = timed
    ? extent([...data.time.filter((time) => time !== null), ...data.ticks.map(([at]) => at)])
    : [-0.5, data.groups.length - 0.5];
  const X = (x) => left + 12 + ((x - first) / (last - first)) * (right - left - 24);
  const Y = (y) => bottom - ((y - low + margin) / (high - low + 2 * margin)) * (bottom - top);
  const line = (points) => `M${points.sort((a, b) => a.x - b.x).map((p) => `${X(p.x)},${Y(p.y)}`).join("L")}`;

  if (timed && marked !== null) {
    add("rect", { x: X(marked[0]) - 8, y: top, width: X(marked[1]) - X(marked[0]) + 16, height: bottom - top, fill: "#0000000f" });
  }
  for (const y of roundTicks(low - margin, high + margin, small ? 5 : 7)) {
    add("path", { d: `M${left},${Y(y)}H${right}`, stroke: "#e8e8e8" });
    write(Math.abs(y) >= 1e5 ? Number(y.toPrecision(3)).toExponential() : digits(y, 6), left - 5, Y(y) + 4, { "text-anchor": "end" });
  }
  let taken = -Infinity;
  for (const [x, label] of xTicks(first, last, small ? 4 : 8)) {
    add("path", { d: `M${X(x)},${bottom}v4`, stroke: "#888", class: "mk-tick" });
    if (X(x) - 3.5 * label.length < taken) continue;
    write(label, X(x), bottom + 17);
    taken = X(x) + 3.5 * label.length + 3;
  }
  add("path", { d: `M${left},${top}V${bottom}H${right}`, stroke: "#888", fill: "none" });
  if (timed) write(data.timeTitle, (left + right) / 2, height - 4);
  write(data.valueTitle, 0, 0, { transform: `translate(12,${(top + bottom) / 2}) rotate(-90)` });

  const faint = Math.min(0.45, Math.max(0.12, 1.7 / Math.sqrt(series.length)));
  series.forEach((own, number) => {
    const stroke = colour(own[0].group);
    const marks = add("g", { class: "mk-subject" }, shape("title", {}, own[0].subject));
    if (timed && own.length > 1) {
      marks.append(shape("path", { d: line(own), stroke, "stroke-opacity": faint, "stroke-width": 0.9, fill: "none" }));
    }
    for (const s of own) {
      if (small && timed && own.length > 1 && !s.censored) continue;
      // Censored values share one level, so each group's stand a little apart.
      const apart = s.censored * (s.group - (data.groups.length - 1) / 2) * Math.min(6, 18 / data.groups.length);
      const [cx, cy] = [X(s.x) + (timed ? apart : -10 - 3 * (number % 7)), Y(s.y)];
      const value = `${s.censored ? "below the limit, " : ""}${digits(s.y, 4)}`;
      const tip = shape("title", {}, `${s.sample} (${s.subject}, ${data.groups[s.group]}): ${value}`);
      const points = `${cx - 4},${cy - 3} ${cx + 4},${cy - 3} ${cx},${cy + 4}`;
      marks.append(
        s.censored
          ? shape("polygon", { points, stroke, fill: "white", class: "mk-censored" }, tip)
          : shape("circle", { cx, cy, r: 2.2, fill: stroke, "fill-opacity": 0.5 }, tip),
      );
    }
  });
  for (const own of grouped(means, (m) => m.group)) {
    const stroke = colour(own[0].group);
    if (timed) add("path", { d: line(own), stroke, "stroke-width": 2.6, fill: "none" });
    for (const m of own) {
      add("path", { d: `M${X(m.x)},${Y(m.y - m.error)}V${Y(m.y + m.error)}`, stroke, "stroke-width": 1.5 });
      const tip = shape("title", {}, `${data.groups[m.group]}: mean ${digits(m.y, 4)} of ${m.n}`);
      add("circle", { cx: X(m.x), cy: Y(m.y), r: small ? 2.8 : 3.8, fill: stroke, class: "mk-mean" }, tip);
    }
  }
  if (small) return endAt(height);
  const key = [
    `${svg.querySelector(".mk-subject path") ? "Thin lines are subjects" : "Small points are samples"}${fewerSubjects && `: ${fewerSubjects}`}.`,
    `Large points and bars are group means ± one standard error${data.pooling}.`,
    timed && marked !== null && "Shaded are the times that the size is for.",
    samples.some((s) => s.censored) && "▽ is below the limit of detection and drawn at the limit, so means there are too high.",
  ];
  return endAt(paragraph(key.filter(Boolean).join(" "), height + 2, 11, { fill: "#555", class: "mk-key" }) + 6);
}

async function save(svg, name, format) {
  const { width, height } = svg.viewBox.baseVal;
  const sized = filled(svg.cloneNode(true), { width, height }, []);
  let href = `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(sized))}`;
  if (format === "png") {
    const [image, canvas] = [tag("img", { src: href }), tag("canvas", { width: 3 * width, height: 3 * height })];
    await image.decode();
    canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
    href = canvas.toDataURL();
  }
  tag("a", { href, download: `${name.replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 80)}.${format}` }).click();
}
