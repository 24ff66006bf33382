// Changing the page in place, and only where it differs. So a selection stays, and a screen reader
// hears only what is new. Whatever comes from the server goes in as text.

export const byId = (id) => document.getElementById(id);

export function add(parent, tag, attributes = {}) {
  const element = parent.appendChild(document.createElement(tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

export function put(element, text, tone = element.className) {
  if (element.className !== tone) element.className = tone;
  const node = element.firstChild ?? element.appendChild(new Text());
  const old = node.data;
  if (old === text) return;
  // The same start and end are left alone, as a name beside an age that ticks.
  const most = Math.min(old.length, text.length);
  let [start, end] = [0, 0];
  while (start < most && old[start] === text[start]) start++;
  while (start + end < most && old.at(-1 - end) === text.at(-1 - end)) end++;
  node.replaceData(start, old.length - start - end, text.slice(start, text.length - end));
}

// Gives `parent` a child for each item, in order. `build` makes one, and `fill` keeps it up to date.
export function keep(parent, items, keyOf, build, fill) {
  const unused = new Map([...parent.children].map((child) => [child.key, child]));
  const children = items.map((item) => {
    const key = keyOf(item);
    const child = unused.get(key) ?? Object.assign(build(item), { key });
    unused.delete(key);
    fill(child, item);
    return child;
  });
  const wanted = new Set(children);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();

  // To move an element clears a selection in it, so the others move around that one.
  const fixed = Math.max(0, children.findIndex((child) => child.contains(getSelection().anchorNode)));
  for (let i = fixed - 1; i >= 0; i--) {
    if (children[i].nextSibling !== children[i + 1]) children[i + 1].before(children[i]);
  }
  for (let i = fixed + 1; i < children.length; i++) {
    if (children[i].previousSibling !== children[i - 1]) children[i - 1].after(children[i]);
  }
}
