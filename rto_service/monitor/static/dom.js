// Text reaches the page only through these, as text nodes: never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// Leaves equal text alone, so that a person can select it.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Gives `parent` one child for each item, reusing children so that focus and clicks survive an update.
export function showEach(parent, items, keyOf, make, update) {
  const old = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const children = items.map((item) => {
    const child = old.get(keyOf(item)) ?? make(item);
    if (child.dataset.key === undefined) child.dataset.key = keyOf(item);
    update(child, item);
    return child;
  });
  const same = children.length === parent.children.length && children.every((c, i) => c === parent.children[i]);
  if (!same) parent.replaceChildren(...children);
}
