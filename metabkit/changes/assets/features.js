// The list of features: its kinds, search and order, and the feature that is chosen.
const PAGE = 100;
const part = (selector) => root.querySelector(selector);
const others = Object.entries(JSON.parse(part(".mk-others").textContent));
const AGAINST = "“Higher” and “lower” compare the first group named with the second.";
const KINDS = {
  response: ["Responses", "The groups take different courses. Each group's own change is from the baseline, and the size is the first group's change against the second's."],
  "constant gap": timed
    ? ["Constant gaps", "The groups differ by a gap that stays about the same. The size is its average over time. A gap that was there before the treatment is no effect of it."]
    : ["Differences", "The groups differ."],
  difference: ["Other gaps", "The groups differ, and whether the gap changes over time is undecided."],
  interaction: ["Interactions", "One factor's effect depends on the other."],
  dose: ["Dose effects", "The level follows the dose. The size is per unit of dose."],
  "time only": data.groups.length > 1
    ? ["Time only", "The level changes from the baseline, with no difference found between groups."]
    : ["Changes over time", "The size is the change from the baseline."],
  none: ["Not found", "No change was shown, which does not prove that there is none. The size is the largest change that the data leave open."],
  "left out": ["Left out", "Preprocessing removed these features. They are drawn as read."],
};
const kinds = new Map(data.kinds.map(([name, total]) => [name, { name, total, heading: KINDS[name][0], meaning: KINDS[name][1] }]));
const [firstKind] = kinds.values();
const thousands = (n) => n.toLocaleString("en");

// The spelling in which names are compared: "L-Glutamic acid" is "glutamate".
const GREEK = { α: "alpha", β: "beta", γ: "gamma", δ: "delta", ω: "omega" };
const spelling = (text) => text.normalize("NFKC").toLowerCase()
  .replace(/[αβγδω]/g, (letter) => GREEK[letter])
  .replace(/^(dl|d|l|n(?=-butyr)|\([rs+±-]\))[-_. ]+(?=\w)/, "")
  .replace(/ic[\s._-]*acid\b/g, "ate").replace(/sulph/g, "sulf").replace(/butano(?=ate|yl)/g, "butyr").replace(/propano(?=ate|yl)/g, "propion")
  .replace(/[\s,._*-]+/g, " ").trim();

// How closely a feature matches what was typed: 0 is exact, and -1 not at all.
function closeness(feature, wanted, key) {
  const words = ` ${feature.key} `;
  const tests = [feature.name.toLowerCase() === wanted, feature.key === key, feature.aliases.includes(key)];
  if (key) tests.push(words.includes(` ${key} `), feature.key.startsWith(key), words.includes(` ${key}`), words.includes(key));
  return [...tests, feature.text.includes(wanted)].indexOf(true);
}

function editDistance(a, b) {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) next.push(Math.min(next[j] + 1, row[j + 1] + 1, row[j] + (a[i] !== b[j])));
    row = next;
  }
  return row[b.length];
}

function nearMisses(wanted) {
  const key = spelling(wanted);
  const most = Math.min(3, Math.floor(key.length / 3));
  return features
    .filter((feature) => Math.abs(feature.key.length - key.length) <= most)
    .map((feature) => [editDistance(key, feature.key), feature])
    .filter(([distance]) => distance <= most)
    .sort(([a], [b]) => a - b).slice(0, 3).map(([, feature]) => feature);
}
const isFinding = (kind) => kind !== "none" && kind !== "left out";

const sets = data.sets.map(([kind, name, members]) => ({ kind, name, members: new Set(members) }));
const MOST_CURVES = 24;

const features = data.rows.map(([name, kind, marks, rows, notes], index) => {
  const [early, appears, boundIs, bound, ...changes] = marks;
  const [test, ...tests] = rows.map(([question, group, reference, from, to, estimate, lower, upper, q]) => (
    { question, group, reference, from, to, estimate, lower, upper, q }));
  const atMost = boundIs === "at most" ? bound : null;
  // Most features change over time, so that is only mentioned where nothing else was found.
  const also = others
    .filter(([label, found]) => found[index] === "1" && (kind === "time only" || kind === "none" || !label.endsWith("(time)")))
    .map(([label]) => label);
  const homes = sets.filter((set) => set.members.has(index));
  const text = [name, ...Object.values(notes), ...homes.map((set) => set.name)].join("\n").toLowerCase();
  const [key, ...aliases] = [name, ...Object.values(notes)].map(spelling);
  return { index, name, kind, early, appears, atMost, changes, test, tests, notes, homes, also, text, key, aliases };
});

// As in the findings, a size and its interval are counted in the direction of the change.
// Where one side was never detected, the interval has one end and the size is a bound.
const size = (x) => digits(data.logged ? 2 ** x : x);
const ends = ({ estimate, lower, upper }) => (estimate < 0 ? [upper, lower].map((x) => x && -x) : [lower, upper]);
const FOLD = data.logged ? "-fold" : "";
// An arrow is only ever a group's own movement. Between groups, a level is higher or lower.
const movement = (change, bound) => `${change < 0 ? "▼" : "▲"} ${bound ? "> " : ""}${size(Math.abs(change))}${FOLD}`;
function effect(test) {
  if (test.estimate === null) return "";
  const [low, high] = ends(test);
  if (high === null && !(low > 0)) return "not measurable";
  const amount = high === null ? low : Math.abs(test.estimate);
  if (test.question === "time") return movement(Math.sign(test.estimate) * amount, high === null);
  return `${high === null ? "> " : ""}${size(amount)}${FOLD} ${test.estimate < 0 ? "lower" : "higher"}`;
}
function ownChanges({ kind, test, changes }) {
  if (kind !== "response") return [];
  return [test.group, test.reference].map((name, i) => {
    const [change, bound] = changes.slice(2 * i);
    if (change === null) return `not measurable in ${name}`;
    const still = !bound && size(Math.abs(change)) === size(0);
    return `${still ? "barely changes" : movement(change, bound)} in ${name}`;
  });
}
function interval(test) {
  const [low, high] = ends(test);
  if (low === null) return high === null ? "" : `below ${size(high)}`;
  return high === null ? `above ${size(low)}` : `${size(low)} to ${size(high)}`;
}
function when({ from, to }) {
  if (from === null || !timed) return "";
  const plural = to !== 1 && ["day", "week", "month", "year"].includes(data.unit);
  const times = from === to ? timeLabel(to) : `${timeLabel(from)} to ${timeLabel(to)}`;
  return `${times} ${data.unit}${plural ? "s" : ""}`.trim();
}
const bareTimes = !data.unit && data.ticks.every(([, label]) => !label);
const during = (test) => when(test) && `${test.from === test.to ? "at" : "mean over"} ${bareTimes ? "time " : ""}${when(test)}`;
// A q this small rests on tails that nobody has checked, so its digits mean nothing.
const qText = (q) => (q == null ? "" : q < data.checked ? `< ${data.checked}` : digits(q, 2));
const compared = ({ group, reference }) => (reference ? `${group} vs ${reference}` : group ?? "");

// The lines that say what happened to a feature, each naming the groups that it is about.
function caption(feature) {
  const { kind, test } = feature;
  if (!isFinding(kind)) return ["not found alone"];
  if (kind === "response") return [`From the baseline${when(test) && `, ${during(test)}`}:`, ...ownChanges(feature)];
  const where = {
    time: `from the baseline${data.groups.length > 1 ? ` in ${test.group}` : ""}`,
    dose: `per unit of dose, ${test.group}`,
  }[test.question] ?? `in ${test.group} than in ${test.reference}`;
  return [effect(test) ? `${effect(test)} ${where}` : compared(test), during(test)].filter(Boolean);
}
const QUESTIONS = { difference: "Difference", response: "Response", time: "Change over time", dose: "Per unit of dose" };
const asked = ({ question }) => QUESTIONS[question] ?? question[0].toUpperCase() + question.slice(1);

const found = (text) => (f) => (isFinding(f.kind) ? text(f) : "");
const leftOpen = ({ atMost }) => (atMost === null ? "" : `at most ${digits(atMost)}${FOLD}`);
const columns = [
  { title: "Feature", text: (f) => f.name },
  kinds.has("response") && { title: "Each group's own change", text: (f) => ownChanges(f).join("\n"), own: true },
  { title: "Size", text: (f) => found(() => effect(f.test))(f) || leftOpen(f), key: (f) => f.atMost ?? f.test.estimate },
  { title: "95% interval", text: found((f) => interval(f.test)), key: (f) => f.test.lower },
  timed && { title: "When", text: found((f) => when(f.test) || (f.kind === "constant gap" ? "all times" : "")), key: (f) => f.test.from },
  { title: "q", text: (f) => qText(f.test.q), key: (f) => f.test.q },
  others.length > 0 && { title: "Also found by", text: (f) => f.also.join(", ") },
].filter(Boolean);
const classOf = (column) => ({ class: column.own ? "mk-own" : column.key ? "n" : "" });

function cellsOf(feature, shown, named) {
  const cells = shown.map((column) => tag("td", classOf(column), column.text(feature)));
  const remarks = [
    named && feature.kind !== "response" && compared(feature.test),
    feature.appears && `appears in ${feature.test.estimate < 0 ? feature.test.reference : feature.test.group}`,
    feature.early && "differed at the start",
  ];
  cells[0].append(...remarks.filter(Boolean).map((text) => tag("small", {}, text)));
  return cells;
}

const state = { kind: firstKind.name, wanted: "", set: null, column: null, sign: 1, most: PAGE, chosen: null };
const collator = new Intl.Collator(undefined, { numeric: true });

function listed() {
  const { kind, wanted, set, column, sign } = state;
  let rows = features.filter((f) => (set ? set.members.has(f.index) : wanted || f.kind === kind));
  if (wanted && !set) {
    const key = spelling(wanted);
    rows = rows.map((f) => [closeness(f, wanted, key), f]).filter(([rank]) => rank >= 0);
    rows = rows.sort(([a], [b]) => a - b).map(([, f]) => f);
  }
  if (!column) return rows;
  const order = (a, b) => {
    if (!column.text(a) || !column.text(b)) return !column.text(a) - !column.text(b); // empty cells stay last
    return sign * (column.key ? column.key(a) - column.key(b) : collator.compare(column.text(a), column.text(b)));
  };
  return grouped(rows, (f) => f.kind).flatMap((same) => same.sort(order));
}

function show(changes = {}) {
  Object.assign(state, { most: PAGE }, "wanted" in changes && { set: null }, changes);
  const [rows, body] = [listed(), part(".mk-rows tbody")];
  // A comparison that all rows share is named once, above them.
  const comparisons = [...new Set(rows.map((f) => (data.groups.length > 1 ? compared(f.test) : "")))].filter(Boolean);
  body.replaceChildren();
  part(".mk-rows").classList.toggle("mk-no-own", !rows.some((f) => f.kind === "response"));
  rows.slice(0, state.most).forEach((feature, i) => {
    if (state.wanted && feature.kind !== rows[i - 1]?.kind) {
      body.append(tag("tr", {}, tag("th", { colspan: columns.length }, kinds.get(feature.kind).heading)));
    }
    const cells = cellsOf(feature, columns, comparisons.length > 1);
    const row = body.appendChild(tag("tr", { tabindex: -1, "data-index": feature.index }, ...cells));
    row.onfocus = () => choose(feature);
  });
  part(".mk-more").hidden = rows.length <= state.most;
  if (!changes.most) part(".mk-rows").scrollTop = 0;
  for (const button of part(".mk-kinds").children) {
    button.setAttribute("aria-pressed", !state.wanted && button.value === state.kind);
  }
  const matches = `${thousands(rows.length)} ${rows.length === 1 ? "feature matches" : "features match"}`;
  const cut = part(".mk-cut") && (state.wanted || rows.length < kinds.get(state.kind).total);
  const members = state.set && `${state.set.kind} “${state.set.name}”, with ${thousands(rows.length)} ${rows.length === 1 ? "member" : "members"}.`;
  const meaning = members || (state.wanted ? `${matches}.` : kinds.get(state.kind).meaning);
  part("select").value = state.set ? sets.indexOf(state.set) : "";
  showMembers(rows);
  part(".mk-meaning").replaceChildren(
    tag("b", {}, comparisons.length === 1 ? `${comparisons[0]}. ` : ""),
    meaning + (cut ? " Not every feature fits on this page: see below." : ""),
  );
  const near = state.wanted && !rows.length ? nearMisses(state.wanted) : [];
  near.forEach(({ name }, i) => {
    const button = Object.assign(tag("button", { class: "mk-open" }, name), { onclick: () => search(part("input").value = name) });
    part(".mk-meaning").append(i ? " or " : " Did you mean ", button, i === near.length - 1 ? "?" : "");
  });
  const chosen = rows.includes(state.chosen) && !changes.wanted ? state.chosen : rows[0];
  part(".mk-chosen").hidden = part(".mk-details").hidden = !chosen;
  if (chosen) choose(chosen);
}

function choose(feature) {
  state.chosen = feature;
  for (const row of root.querySelectorAll("tr[data-index]")) {
    const chosen = Number(row.dataset.index) === feature.index;
    filled(row, { "aria-selected": chosen, tabindex: chosen ? 0 : -1 }, []);
  }
  const sized = isFinding(feature.kind);
  const marked = sized && when(feature.test) ? [feature.test.from, feature.test.to] : null;
  part(".mk-plot").replaceChildren(drawCurves(feature.index, feature.name, { marked, lines: sized ? caption(feature) : [] }));
  const cells = (name, label, numbers) =>
    tag("tr", {}, tag(name, {}, label), ...numbers.map((text) => tag(name, { class: "n" }, text)));
  const tests = feature.tests.map((test) => {
    const label = [asked(test), data.groups.length > 1 && compared(test), during(test)];
    return cells("td", label.filter(Boolean).join(", "), [effect(test), interval(test), qText(test.q)]);
  });
  const notes = Object.entries(feature.notes).flatMap(([key, text]) => [tag("dt", {}, key), tag("dd", {}, text)]);
  const table = tests.length ? [tag("table", {}, cells("th", `Tests of ${feature.name}${timed ? ", each at its clearest time" : ""}`, ["Size", "95% interval", "q"]), ...tests)] : [];
  for (const same of grouped(feature.homes, (set) => set.kind)) {
    notes.push(tag("dt", {}, same[0].kind), tag("dd", {}, ...same.flatMap((set, i) => [i ? "; " : "", opener(set)])));
  }
  part(".mk-details").replaceChildren(...table, tag("dl", {}, ...notes));
}

function open(set) {
  part("input").value = "";
  show({ wanted: set.name.toLowerCase(), set });
  part(".mk-choose").scrollIntoView({ block: "start", behavior: "smooth" });
}
function opener(set) {
  return Object.assign(tag("button", { class: "mk-open", title: "Show its members" }, set.name), { onclick: () => open(set) });
}
const groupKey = () => data.groups.length < 2 ? [] :
  data.groups.map((name, i) => tag("span", {}, tag("span", { style: `color: ${colour(i)}` }, "● "), name));

function showMembers(rows) {
  const figure = part(".mk-members");
  const shown = state.set ? rows.slice(0, MOST_CURVES) : [];
  figure.hidden = !shown.length;
  const some = shown.length < rows.length ? `: the first ${shown.length} of ${thousands(rows.length)}` : "";
  figure.firstChild.replaceChildren(tag("b", {}, (state.set?.name ?? "") + some), ...groupKey());
  figure.lastChild.replaceChildren(...shown.map((feature) => {
    const button = tag("button", {}, drawCurves(feature.index, feature.name, { small: true, lines: caption(feature) }));
    return Object.assign(button, { onclick: () => choose(feature) });
  }));
}

function showGallery(gallery) {
  const kind = firstKind;
  if (!isFinding(kind.name)) return;
  const first = features.filter((feature) => feature.kind === kind.name);
  const shown = first.slice(0, first.length < 8 ? 4 : 8);
  const title = shown.length < kind.total ? `${kind.heading}: the first ${shown.length} of ${thousands(kind.total)}` : kind.heading;
  gallery.firstChild.append(tag("b", {}, title), ...groupKey());
  for (const feature of shown) {
    const button = tag("button", {}, drawCurves(feature.index, feature.name, { small: true, lines: caption(feature) }));
    gallery.lastChild.appendChild(button).onclick = () => {
      part("input").value = "";
      show({ kind: feature.kind, wanted: "", column: null, chosen: feature });
      part(".mk-panes").scrollIntoView({ block: "nearest", behavior: "smooth" });
    };
  }
  if (gallery.querySelector(".mk-censored")) gallery.firstChild.append(tag("span", {}, "▽ below the limit of detection"));
  gallery.firstChild.append(tag("span", {}, `Thick: means ± one standard error. Thin: subjects${fewerSubjects && ` (${fewerSubjects})`}`));
  gallery.hidden = false;
}

// Paper cannot scroll or choose a kind, so it gets every finding.
function fillPaper(paper) {
  const rest = [];
  for (const kind of kinds.values()) {
    const rows = isFinding(kind.name) ? features.filter((feature) => feature.kind === kind.name) : [];
    if (rows.length < kind.total) rest.push(`${thousands(kind.total - rows.length)} under “${kind.heading}”`);
    if (!rows.length) continue;
    const shown = columns.filter((column) => rows.some(column.text));
    const head = tag("thead", {}, tag("tr", {}, ...shown.map((column) => tag("th", classOf(column), column.title))));
    const body = tag("tbody");
    for (const feature of rows) body.append(tag("tr", {}, ...cellsOf(feature, shown, data.groups.length > 1)));
    paper.append(tag("h4", {}, `${kind.heading} (${thousands(kind.total)})`), tag("p", { class: "mk-note" }, kind.meaning), tag("table", {}, head, body));
  }
  if (rest.length) paper.append(tag("p", { class: "mk-note" }, `Not printed: ${rest.join("; ")}. The table listed.csv has every feature that was tested.`));
}

function search(typed) {
  const wanted = typed.trim().toLowerCase();
  const named = ({ name }) => name.toLowerCase() === wanted;
  show({ wanted, column: null, set: (!features.some(named) && sets.find(named)) || null });
  for (const header of part("thead tr").cells) header.removeAttribute("aria-sort");
}

for (const { name, heading, total } of kinds.values()) {
  const button = tag("button", { value: name }, `${heading} `, tag("b", {}, thousands(total)));
  part(".mk-kinds").appendChild(button).onclick = () => {
    part("input").value = "";
    show({ kind: name, wanted: "" });
  };
}
for (const column of columns) {
  const header = part("thead tr").appendChild(tag("th", { tabindex: 0, title: "Sort", ...classOf(column) }, column.title));
  header.onclick = () => {
    show({ column, sign: state.column === column ? -state.sign : 1 });
    for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", state.sign > 0 ? "ascending" : "descending");
  };
  header.onkeydown = ({ key }) => key === "Enter" && header.click();
}
part(".mk-rows tbody").onkeydown = (event) => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step) return;
  event.preventDefault();
  const rows = [...root.querySelectorAll("tr[data-index]")];
  rows[rows.indexOf(event.target) + step]?.focus();
};
part("input").oninput = ({ target }) => search(target.value);
for (const same of grouped(sets, (set) => set.kind)) {
  const options = same.map((set) => tag("option", { value: sets.indexOf(set) }, set.name));
  part("select").append(tag("optgroup", { label: same[0].kind }, ...options));
  part("select").hidden = false;
}
part("select").onchange = ({ target }) => (target.value ? open(sets[target.value]) : show({ wanted: "" }));
// On the index, the tables of pathways and classes follow this list, and their names open it.
addEventListener("DOMContentLoaded", () => {
  for (const cell of document.querySelectorAll(".mk-sets td:first-child")) {
    const set = sets.find(({ name }) => name === cell.textContent);
    if (set) cell.replaceChildren(opener(set));
  }
});
part(".mk-more").onclick = () => show({ most: state.most + 5 * PAGE });
for (const button of root.querySelectorAll(".mk-chosen figcaption button")) {
  button.onclick = () => save(part(".mk-plot svg"), state.chosen.name, button.value);
}
part(".mk-columns").textContent = [
  timed && "▲ and ▼ are a group's own rise and fall from the baseline.",
  data.groups.length > 1 && AGAINST,
  timed && "A size is the mean over the times given.",
  `An interval that includes ${data.logged ? 1 : 0} leaves the direction open.`,
  features.some((f) => `${effect(f.test)}${ownChanges(f)}`.includes(">")) && "“>” is a 95% bound, as one side was never detected.",
  `Of each kind's features with q below ${data.limit}, up to ${digits(100 * data.limit)}% are expected to be false.`,
  others.length > 0 && "The other analyses use the same samples, so their agreement is no replication.",
].filter(Boolean).join(" ");
if (part(".mk-gallery")) showGallery(part(".mk-gallery"));
fillPaper(part(".mk-paper"));
show();
root.dataset.state = "drawn";
