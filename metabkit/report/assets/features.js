// The list of features: its kinds, search and order, and the feature that is chosen.
const PAGE = 100;
const part = (selector) => root.querySelector(selector);
const others = Object.entries(JSON.parse(part(".mk-others").textContent));
const kinds = new Map(data.kinds.map((kind) => [kind.name, kind]));
const isFinding = (kind) => kind !== "none" && kind !== "left out";

const sets = data.sets.map(([kind, name, members]) => ({ kind, name, members: new Set(members) }));
const MOST_CURVES = 24;

const features = data.rows.map(([name, kind, early, rows, notes], index) => {
  const [test, ...tests] = rows.map(([question, group, reference, time, estimate, lower, upper, q]) => (
    { question, group, reference, time, estimate, lower, upper, q }));
  // Most features change over time, so that is only mentioned where nothing else was found.
  const also = others
    .filter(([label, found]) => found[index] === "1" && (kind === "time only" || kind === "none" || !label.endsWith("(time)")))
    .map(([label]) => label);
  const homes = sets.filter((set) => set.members.has(index));
  const text = [name, ...Object.values(notes), ...homes.map((set) => set.name)].join("\n").toLowerCase();
  return { index, name, kind, early, test, tests, notes, homes, also, text };
});

// As in the findings, a size and its interval are counted in the direction of the change.
// Where one side was never detected, the interval has one end and the size is a bound.
const size = (x) => digits(data.logged ? 2 ** x : x);
const ends = ({ estimate, lower, upper }) => (estimate < 0 ? [upper, lower].map((x) => x && -x) : [lower, upper]);
function effect(test) {
  if (test.estimate === null) return "";
  const [low, high] = ends(test);
  const bound = high === null && low > 0;
  const amount = `${bound ? "> " : ""}${size(bound ? low : Math.abs(test.estimate))}`;
  return `${test.estimate < 0 ? "▼" : test.estimate > 0 ? "▲" : ""} ${amount}${data.logged ? "-fold" : ""}`;
}
function interval(test) {
  const [low, high] = ends(test);
  if (low === null) return high === null ? "" : `below ${size(high)}`;
  return high === null ? `above ${size(low)}` : `${size(low)} to ${size(high)}`;
}
function when({ time }) {
  if (time === null || !timed) return "";
  const plural = time !== 1 && ["day", "week", "month", "year"].includes(data.unit);
  return `${timeLabel(time)} ${data.unit}${plural ? "s" : ""}`.trim();
}
const qText = (q) => (q == null ? "" : q < 0.001 ? q.toExponential(0).replace("-", "−") : digits(q, 2));
const compared = ({ group = "", reference }) => (reference ? `${group} vs ${reference}` : group);
const QUESTIONS = { difference: "Difference", response: "Response", time: "Change over time", dose: "Per unit of dose" };
const asked = ({ question }) => QUESTIONS[question] ?? question[0].toUpperCase() + question.slice(1);

const columns = [
  { title: "Feature", text: (f) => f.name },
  { title: "Change", text: (f) => effect(f.test), key: (f) => f.test.estimate },
  { title: "95% interval", text: (f) => interval(f.test), key: (f) => f.test.lower },
  timed && { title: "At time", text: (f) => when(f.test), key: (f) => f.test.time },
  { title: "q", text: (f) => qText(f.test.q), key: (f) => f.test.q },
  others.length > 0 && { title: "Also found by", text: (f) => f.also.join(", ") },
].filter(Boolean);
const numeric = (column) => (column.key ? { class: "n" } : {});

const state = { kind: data.kinds[0].name, wanted: "", set: null, column: null, sign: 1, most: PAGE, chosen: null };
const collator = new Intl.Collator(undefined, { numeric: true });

function listed() {
  const { kind, wanted, set, column, sign } = state;
  const rows = features.filter((f) => (set ? set.members.has(f.index) : wanted ? f.text.includes(wanted) : f.kind === kind));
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
  rows.slice(0, state.most).forEach((feature, i) => {
    if (state.wanted && feature.kind !== rows[i - 1]?.kind) {
      body.append(tag("tr", {}, tag("th", { colspan: columns.length }, kinds.get(feature.kind).heading)));
    }
    const cells = columns.map((column) => tag("td", numeric(column), column.text(feature)));
    if (comparisons.length > 1) cells[0].append(tag("small", {}, compared(feature.test)));
    if (feature.early) cells[0].append(tag("small", {}, "differed at the start"));
    const row = body.appendChild(tag("tr", { tabindex: -1, "data-index": feature.index }, ...cells));
    row.onfocus = () => choose(feature);
  });
  part(".mk-more").hidden = rows.length <= state.most;
  if (!changes.most) part(".mk-rows").scrollTop = 0;
  for (const button of part(".mk-kinds").children) {
    button.setAttribute("aria-pressed", !state.wanted && button.value === state.kind);
  }
  const matches = `${rows.length.toLocaleString("en")} ${rows.length === 1 ? "feature matches" : "features match"}`;
  const cut = part(".mk-cut") && (state.wanted || rows.length < kinds.get(state.kind).total);
  const members = state.set && `${state.set.kind} “${state.set.name}”, with ${rows.length.toLocaleString("en")} ${rows.length === 1 ? "member" : "members"}.`;
  const meaning = members || (state.wanted ? `${matches}.` : kinds.get(state.kind).meaning);
  part("select").value = state.set ? sets.indexOf(state.set) : "";
  showMembers(rows);
  part(".mk-meaning").replaceChildren(
    tag("b", {}, comparisons.length === 1 ? `${comparisons[0]}. ` : ""),
    meaning + (cut ? " Not every feature fits on this page: see below." : ""),
  );
  const exact = rows.find((feature) => feature.name.toLowerCase() === state.wanted);
  const chosen = exact ?? (rows.includes(state.chosen) && !changes.wanted ? state.chosen : rows[0]);
  part(".mk-chosen").hidden = !chosen;
  if (chosen) choose(chosen);
}

function choose(feature) {
  state.chosen = feature;
  for (const row of root.querySelectorAll("tr[data-index]")) {
    const chosen = Number(row.dataset.index) === feature.index;
    filled(row, { "aria-selected": chosen, tabindex: chosen ? 0 : -1 }, []);
  }
  const marked = isFinding(feature.kind) ? feature.test.time ?? null : null;
  const svg = drawCurves(feature.index, feature.name, { marked });
  part(".mk-plot").replaceChildren(svg);
  const key = [
    svg.querySelector(".mk-subject path") ? "Thin lines are subjects." : "Small points are samples.",
    `Large points are group means ± one standard error${data.pooling}.`,
    timed && marked !== null && "The shaded time is that of the size in the list.",
    svg.querySelector(".mk-censored") && "▽ is below the limit of detection and drawn at the limit, so means there are too high.",
  ];
  part(".mk-key").textContent = key.filter(Boolean).join(" ");
  const cells = (name, label, numbers) =>
    tag("tr", {}, tag(name, {}, label), ...numbers.map((text) => tag(name, { class: "n" }, text)));
  const tests = feature.tests.map((test) => {
    const label = [asked(test), data.groups.length > 1 && compared(test), when(test) && `at ${when(test)}`];
    return cells("td", label.filter(Boolean).join(", "), [effect(test), interval(test), qText(test.q)]);
  });
  const notes = Object.entries(feature.notes).flatMap(([key, text]) => [tag("dt", {}, key), tag("dd", {}, text)]);
  const table = tests.length ? [tag("table", {}, cells("th", "Test", ["Change", "95% interval", "q"]), ...tests)] : [];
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
  const some = shown.length < rows.length ? `: the first ${shown.length} of ${rows.length.toLocaleString("en")}` : "";
  figure.firstChild.replaceChildren(tag("b", {}, (state.set?.name ?? "") + some), ...groupKey());
  figure.lastChild.replaceChildren(...shown.map((feature) => {
    const size = isFinding(feature.kind) ? `${effect(feature.test)} (${kinds.get(feature.kind).name})` : "not found alone";
    const button = tag("button", {}, drawCurves(feature.index, feature.name, { small: true, size }));
    return Object.assign(button, { onclick: () => choose(feature) });
  }));
}

function showGallery(gallery) {
  const [kind] = data.kinds;
  if (!isFinding(kind.name)) return;
  const first = features.filter((feature) => feature.kind === kind.name);
  const shown = first.slice(0, first.length < 8 ? 4 : 8);
  const title = shown.length < kind.total ? `${kind.heading}: the first ${shown.length} of ${kind.total.toLocaleString("en")}` : kind.heading;
  gallery.firstChild.append(tag("b", {}, title), ...groupKey());
  for (const feature of shown) {
    const { test } = feature;
    const whose = data.groups.length > 1 ? ` in ${test.group}` : "";
    const size = effect(test) && `${effect(test)}${when(test) && ` at ${when(test)}`}${whose}`;
    const button = tag("button", {}, drawCurves(feature.index, feature.name, { small: true, size }));
    gallery.lastChild.appendChild(button).onclick = () => {
      part("input").value = "";
      show({ kind: feature.kind, wanted: "", column: null, chosen: feature });
      part(".mk-panes").scrollIntoView({ block: "nearest", behavior: "smooth" });
    };
  }
  if (gallery.querySelector(".mk-censored")) gallery.firstChild.append(tag("span", {}, "▽ below the limit of detection"));
  gallery.hidden = false;
}

for (const { name, heading, total } of data.kinds) {
  const button = tag("button", { value: name }, `${heading} `, tag("b", {}, total.toLocaleString("en")));
  part(".mk-kinds").appendChild(button).onclick = () => {
    part("input").value = "";
    show({ kind: name, wanted: "" });
  };
}
for (const column of columns) {
  const header = part("thead tr").appendChild(tag("th", { tabindex: 0, title: "Sort", ...numeric(column) }, column.title));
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
part("input").oninput = ({ target }) => {
  const wanted = target.value.trim().toLowerCase();
  const named = ({ name }) => name.toLowerCase() === wanted;
  show({ wanted, set: (!features.some(named) && sets.find(named)) || null });
};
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
  "Choose a row to see its curves.",
  "▲ is up and ▼ down" + (data.groups.length > 1 ? " in the first group named." : "."),
  `An interval that includes ${data.logged ? 1 : 0} leaves the direction open.`,
  kinds.has("response") && "A response's q is that of any difference between its groups.",
  "Of the features with q below 0.05, up to 5% are expected to be false.",
  others.length > 0 && "The other analyses use the same samples, so their agreement is no replication.",
].filter(Boolean).join(" ");
if (part(".mk-gallery")) showGallery(part(".mk-gallery"));
show();
root.dataset.state = "drawn";
