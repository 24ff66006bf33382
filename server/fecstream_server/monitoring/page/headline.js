// The banner, and the tab's title and icon.
import { add, byId, keep, put } from "./dom.js";
import { statesOf } from "./states.js";

function drawTab(headlines) {
  const [first, ...rest] = headlines;
  const loss = rest.find((headline) => headline.startsWith("Data was lost"));
  const title = [first, loss, "fecstream"].filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;
  const colour = getComputedStyle(byId("verdict")).color;
  const icon = `data:image/svg+xml,${encodeURIComponent(
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2"><circle cx="1" cy="1" r="0.8" fill="${colour}"/></svg>`)}`;
  if (byId("icon").href !== icon) byId("icon").href = icon;
}

export function drawHeadline(server) {
  const states = statesOf(server);
  const [[tone, headline, detail], ...others] = states;
  byId("banner").className = tone;
  put(byId("verdict"), headline, tone);
  put(byId("detail"), detail);
  const build = () => {
    const item = add(byId("also"), "li");
    for (const tag of ["b", "span"]) add(item, tag);
    return item;
  };
  keep(byId("also"), others, ([, name]) => name, build, (item, [tone, name, detail]) => {
    put(item.firstChild, `${name}. `, tone);
    put(item.lastChild, detail);
  });
  drawTab(states.map(([, name]) => name));
}
