// Everything from the connector goes in through textContent, so a user's text stays text.

const POINTS = 60;
const SVG = "http://www.w3.org/2000/svg";
const byId = (id) => document.getElementById(id);

let offset = 0;
let pageSize = 0;
let trends = new Map(); // only for the rows on show, so the cost does not grow with the plant
let latestAsk = 0;

function set(element, text, classes = "") {
  text = String(text ?? "");
  if (element.textContent !== text) element.textContent = text; // so that a selection survives
  element.className = classes;
}

// A cell is text, [text, classes], or a function that draws into it.
function fill(id, rows, whenEmpty) {
  const body = byId(id);
  if (!rows.length) rows = [[[whenEmpty, "dim"]]];
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((cells, index) => {
    const row = body.rows[index] ?? body.insertRow();
    if (row.cells.length !== cells.length) row.replaceChildren();
    cells.forEach((cell, column) => {
      const element = row.cells[column] ?? row.insertCell();
      element.colSpan = cells.length === 1 ? 9 : 1;
      if (typeof cell === "function") cell(element);
      else set(element, ...[cell].flat());
    });
  });
}

function span(ms) {
  const seconds = Math.max(0, ms) / 1000;
  if (seconds < 60) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 100 * 3600 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400).toLocaleString("en")} days`;
}

function sparkline(points) {
  const known = points.filter((point) => point !== null);
  const low = Math.min(...known);
  const range = Math.max(...known) - low;
  const step = 116 / Math.max(points.length - 1, 10);
  const steps = points.map((point, index) => {
    if (point === null) return "";
    const place = `${2 + index * step},${range ? 18 - (16 * (point - low)) / range : 10}`;
    return (points[index - 1] ?? null) === null ? `M${place}h0` : `L${place}`;
  });
  return (cell) => {
    if (!cell.firstChild) cell.appendChild(document.createElementNS(SVG, "svg")).append(document.createElementNS(SVG, "path"));
    cell.querySelector("path").setAttribute("d", steps.join(""));
  };
}

function connectionOf({ up, stalled_for }) {
  const stall = stalled_for > 10 && `no progress for ${span(stalled_for * 1000)}`;
  if (!up) return [stall ? `not connected, ${stall}` : "not connected", "bad"];
  return stall ? [stall, "warn"] : ["connected", "good"];
}

function showOutputs(outputs) {
  const down = outputs.filter((output) => !output.up);
  const one = outputs.length === 1 && `${down.length ? "not connected to" : "connected to"} ${outputs[0].url}`;
  const troubled = outputs.some((output) => output.held_count || output.stalled_for > 10);
  set(byId("broker"), one || `${outputs.length - down.length} of ${outputs.length} connected`, down.length ? "bad" : troubled ? "warn" : "good");
  fill("outputs", outputs.map((output) => [
    output.name,
    connectionOf(output),
    [output.url, "code"],
    output.commands ? "yes" : ["no", "dim"],
    [output.waiting.toLocaleString("en") + (output.dropped ? `, ${output.dropped.toLocaleString("en")} dropped` : ""), output.dropped ? "number bad" : "number"],
    [output.held_count.toLocaleString("en"), output.held_count ? "number warn" : "number"],
    [[output.max_rate && `${Math.round(output.max_rate)} a second`, output.max_packet && `${output.max_packet.toLocaleString("en")} bytes`].filter(Boolean).join(", ") || "–", "dim"],
    [output.error, "wrap dim"],
  ]), "None yet.");
  const held = outputs.flatMap((output) => output.held.map(([what, count, why]) => [
    output.name, [what, "code wrap"], [count.toLocaleString("en"), "number"], [why, "wrap"],
  ]));
  fill("held", held, "");
  byId("held-section").hidden = !held.length;
}

function showStatus({ node, now, read_only, config_error, stuck, outputs, journal, devices, commands }) {
  document.title = `${node} · plc-edge`;
  set(byId("node"), node);
  showOutputs(outputs);
  const late = journal.oldest !== null && now - journal.oldest > 5000;
  const backlog = late ? `${journal.messages.toLocaleString()} waiting, oldest ${span(now - journal.oldest)}` : "up to date";
  const dropped = journal.dropped ? `, ${journal.dropped.toLocaleString()} dropped` : "";
  const room = journal.lasts === null ? "" : `; room for about ${span(journal.lasts * 1000)}`;
  set(byId("journal"), backlog + dropped + room, dropped ? "bad" : late ? "warn" : "good");
  byId("read-only").hidden = !read_only;
  const troubles = [
    journal.error && `The journal cannot be written, so data is published from memory, and an outage or a restart can lose it: ${journal.error}`,
    stuck && `The connector is not healthy: ${stuck}`,
    journal.set_aside && "A corrupt file in data_dir was set aside; see the log.",
    config_error && `The new configuration was refused, and the old one runs on:\n${config_error}`,
  ].filter(Boolean);
  set(byId("trouble"), troubles.join("\n"), "banner");
  byId("trouble").hidden = !troubles.length;

  fill("devices", devices.map((device) => [
    device.name,
    device.online === null ? ["waiting", "dim"] : device.online ? ["online", "good"] : ["offline", "bad"],
    [device.mode ?? "–", device.mode === "stop" ? "warn" : ""],
    device.protocol,
    [device.link, "code"],
    [device.online && device.latency !== null ? `${(device.latency * 1000).toFixed(1)} ms` : "–", "number"],
    [`${device.bad_tags} of ${device.tags}`, device.bad_tags ? "number bad" : "number"],
    [device.last_error && `${span(now - device.last_error[0])} ago: ${device.last_error[1]}`, "wrap dim"],
  ]), "This shard has no devices.");

  fill("commands", commands.map((command) => [
    new Date(command.ts).toLocaleTimeString(),
    [command.output, "dim"],
    command.device,
    command.action,
    [command.id, "code"],
    [command.request, "code wrap"],
    [command.status + (command.repeat ? " (repeat)" : ""), command.status === "ok" ? "good" : "bad"],
    [command.error, "wrap"],
  ]), "None since the connector started.");
}

function showTags({ now, total, page, tags }) {
  const before = trends;
  trends = new Map();
  pageSize = page;
  fill("tags", tags.map((tag) => {
    const key = `${tag.device}/${tag.name}`;
    const trend = before.get(key) ?? { readAt: undefined, points: [] };
    if (trend.readAt !== tag.read_at) {
      const point = ["number", "boolean"].includes(typeof tag.value) ? Number(tag.value) : null;
      trend.points = [...trend.points, point].slice(-POINTS);
      trend.readAt = tag.read_at;
    }
    trends.set(key, trend);
    return [
      [tag.device, "dim"],
      tag.name,
      [tag.address, "code"],
      [tag.value ?? "–", "number value"],
      [tag.unit, "dim"],
      sparkline(trend.points),
      tag.error ? [tag.error, "bad wrap"] : tag.value === null ? ["waiting", "dim"] : ["good", "good"],
      [tag.read_at && !tag.error ? span(now - tag.read_at) : "–", "number dim"],
      [[tag.description, ...tag.notes].filter(Boolean).join("; "), "wrap dim"],
    ];
  }), "No tag matches.");
  set(byId("range"), total ? `${offset + 1}–${offset + tags.length} of ${total.toLocaleString("en")}` : "", "dim");
  byId("previous").disabled = offset === 0;
  byId("next").disabled = offset + page >= total;
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

async function refresh() {
  const ask = ++latestAsk;
  const query = new URLSearchParams({ q: byId("search").value, offset });
  if (byId("only-bad").checked) query.set("bad", "1");
  const answers = await Promise.all([get("api/status"), get(`api/tags?${query}`)]).catch(() => null);
  if (ask !== latestAsk) return;
  byId("lost").hidden = answers !== null;
  document.body.classList.toggle("lost", answers === null);
  if (answers === null) return;
  const [status, tags] = answers;
  if (offset && !tags.tags.length) return turnTo(0);
  showStatus(status);
  showTags(tags);
}

function turnTo(first) {
  offset = Math.max(0, first);
  return refresh();
}

byId("search").addEventListener("input", () => turnTo(0));
byId("only-bad").addEventListener("change", () => turnTo(0));
byId("previous").addEventListener("click", () => turnTo(offset - pageSize));
byId("next").addEventListener("click", () => turnTo(offset + pageSize));

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
