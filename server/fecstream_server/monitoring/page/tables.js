// The list of losses and near misses, and the table of clients.
import { add, byId, keep, put } from "./dom.js";
import { isLoss } from "./server.js";
import * as say from "./words.js";

const FEW = 5;

// A column is [title, class, what a row has there], and that is a text, or a text and a note.
// Columns that no row fills are left out. The roles outlast the layout for phones.
function drawTable(section, columns, rows, keyOf, toneOf) {
  section.hidden = !rows.length;
  const table = section.querySelector("table");
  const head = table.tHead?.firstChild ?? add(add(table, "thead", { role: "rowgroup" }), "tr", { role: "row" });
  const body = table.tBodies[0] ?? add(table, "tbody", { role: "rowgroup" });
  const used = columns.filter(([, , read]) => rows.some(read));
  const titleOf = ([title]) => title;
  keep(head, used, titleOf, () => add(head, "th", { role: "columnheader", scope: "col" }), (cell, [title]) => put(cell, title));
  keep(body, rows, keyOf, () => add(body, "tr", { role: "row" }), (line, row) => {
    line.className = toneOf(row);
    const build = ([title]) => {
      const cell = add(line, "td", { role: "cell", "data-label": title });
      add(cell, "bdi"); // So that no text can turn its neighbours round.
      add(cell, "span", { class: "note" });
      return cell;
    };
    keep(line, used, titleOf, build, (cell, [, kind, read]) => {
      const [text, note] = [read(row) || ""].flat();
      cell.className = text ? kind : "blank";
      put(cell.firstChild, text);
      put(cell.lastChild, note ? ` ${note}` : "");
    });
  });
}

function whatHappened({ kind, times, margin, summary }) {
  const again = times > 1 ? `, ${say.whole(times)} times` : "";
  const note = summary.replace(/^\w+: /, "");
  if (!times && kind !== "unrecognised") return [kind === "near_miss" ? "Near miss" : "Lost data", note];
  if (kind === "near_miss") return [`Near miss, margin ${say.margin(margin)}${again}`, note];
  if (kind === "unrecognised") return [`Unrecognised input${again}`, note];
  return [`Lost ${say.someOf({ [kind]: times })}`, note];
}

export function drawIncidents(server) {
  const { status, clock, incidents } = server;
  const more = byId("more");
  const isOpen = more.ariaExpanded === "true";
  // However many near misses follow them, the last few losses stay in sight.
  const few = new Set([...incidents.filter(isLoss).slice(0, FEW), ...incidents.slice(0, FEW)]);
  more.hidden = few.size === incidents.length;
  put(more, isOpen ? "Show fewer" : `Show all ${incidents.length}`);
  more.onclick = () => {
    more.ariaExpanded = String(!isOpen);
    drawIncidents(server);
  };
  const hidesIds = status.serves && !status.shows_request_ids;
  put(byId("incidents-note"), hidesIds ? "Beyond loopback, request ids are shown only with the setting show_request_ids." : "");

  const age = ({ life, time }) => (life === status.started ? say.ago(time, clock) : "before the restart");
  const columns = [
    ["Time", "short", (row) => [say.moment(row.time, clock), age(row)]],
    ["What", "lead", whatHappened],
    ["Client", "name", (row) => status.serves && say.client(row.client)],
    ["Pipeline", "name", (row) => row.pipeline !== "other" && row.pipeline],
    ["Request id", "name", (row) => row.request_id],
  ];
  // An entry's time moves on while its call goes on losing, so like entries are told apart by number.
  const seen = new Map();
  const rows = incidents.toReversed().map((row) => {
    const name = JSON.stringify([row.life, row.kind, row.client, row.pipeline, row.request_id]);
    seen.set(name, (seen.get(name) ?? 0) + 1);
    return Object.assign(row, { key: name + seen.get(name) });
  }).reverse();
  const shown = rows.filter((row) => isOpen || few.has(row));
  drawTable(byId("incidents"), columns, shown, (row) => row.key, (row) => (isLoss(row) ? "red" : "amber"));
}

export function drawSources(server) {
  const { status, clock } = server;
  const share = (value) => value !== null && say.percent(value);
  const isLink = (row) => row.last_dropped !== null;
  const lostThen = (row) => row.last_loss && row.last_margin === 0 && row.last_seen - row.last_loss < 70;
  const pipeline = (row) => (row.last_corrected === null ? "packet link" : "unnamed, and a packet link");
  const columns = [
    ["Client", "lead", (row) => say.client(row.client)],
    ["Pipeline", "name", (row) => (isLink(row) ? pipeline(row) : say.client(row.pipeline))],
    ["Losses", "short", (row) => [say.whole(row.all_losses), row.last_loss && `last at ${say.moment(row.last_loss, clock)}`]],
    ["Margin", "short", (row) => (lostThen(row) ? "0%" : row.last_margin !== null && say.margin(row.last_margin))],
    ["Blocks corrected", "short", (row) => share(row.last_corrected)],
    ["Dropped before repair", "short", (row) => share(row.last_dropped)],
    ["Last seen", "short", (row) => say.ago(row.last_seen, clock)],
  ];
  const toneOf = (row) => (row.all_losses ? "red" : (row.last_margin ?? 1) < say.NEAR_MISS ? "amber" : "");
  const rows = status.serves ? status.sources : [];
  drawTable(byId("sources"), columns, rows, (row) => `${row.client} ${row.pipeline}`, toneOf);
}
