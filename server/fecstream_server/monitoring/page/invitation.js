// What an idle page offers: the address, and a command to try.
import { byId, put } from "./dom.js";

const quoted = (word) => (/^[\w.:/-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

function command({ status: { service, link }, address }) {
  if (!service) return `fecstream send FILE --to ${quoted(address)}${link.keyed ? " --key-file KEY_FILE" : ""}`;
  const isLocal = /^(unix:|localhost:|127\.|\[::1\])/.test(address);
  const flags = [
    `--server ${quoted(address)}`,
    service.tls && "--tls-ca CA_FILE",
    service.client_certificate && "--tls-cert CERT_FILE --tls-key KEY_FILE",
    service.token && "--token-file TOKEN_FILE",
    service.token && !service.tls && !isLocal && "--insecure",
  ];
  return `echo hello | fecstream encode - | fecstream decode - ${flags.filter(Boolean).join(" ")}`;
}

export function drawInvitation(server) {
  const { phase, workers } = server.status;
  const isShown = server.isLive && phase === "ready" && workers && server.isIdle && server.address;
  byId("next").hidden = !isShown;
  if (!isShown) return;
  const text = command(server);
  const blanks = text.includes("FILE") ? ", with your own files for the names in capitals" : "";
  put(byId("invitation"), `It listens on ${server.address}. To try it, run this${blanks}:`);
  put(byId("command"), text);
}

// Browsers offer the clipboard only on loopback or with TLS. Elsewhere, the text is left selected.
byId("copy").onclick = async ({ target }) => {
  getSelection().selectAllChildren(byId("command"));
  await navigator.clipboard?.writeText(byId("command").textContent);
  put(target, navigator.clipboard ? "Copied" : "Selected");
  setTimeout(put, 2000, target, "Copy");
};
