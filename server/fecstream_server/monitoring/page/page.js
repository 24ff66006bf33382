// Asks for status.json each second, and has each part of the page drawn from it.
import { drawAnswers } from "./answers.js";
import { drawCharts } from "./charts.js";
import { drawInvitation } from "./invitation.js";
import { drawHeadline } from "./headline.js";
import { byId, put } from "./dom.js";
import { Server } from "./server.js";
import { drawIncidents, drawSources } from "./tables.js";
import { drawTotals } from "./totals.js";
import { moment } from "./words.js";

const server = new Server();
let isAsking = false;

function draw() {
  drawHeadline(server);
  document.body.classList.toggle("stale", server.isDown);
  if (!server.status) return;
  const { build, started } = server.status;
  put(byId("address"), server.address ?? "");
  put(byId("started"), `started ${moment(started, server.clock)}`);
  put(byId("build"), `version ${build.version}, ${build.simd}`);
  for (const drawPart of [drawInvitation, drawAnswers, drawIncidents, drawSources, drawTotals]) drawPart(server);
  if (!document.hidden) drawCharts(server);
}

async function refresh() {
  if (isAsking) return;
  isAsking = true;
  await server.ask();
  isAsking = false;
  draw();
}

new Worker("tick.js").onmessage = refresh;
document.addEventListener("visibilitychange", refresh);
refresh();
