// Everything on the page is built here, from text nodes, and never from markup.

export const $ = id => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

// Leaves the node alone if nothing changes, so that selections and screen readers are not upset.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Shows a key, a member or meta. Bytes that are not UTF-8 are shown as escapes.
export function setName(node, name) {
  const binary = typeof name !== "string";
  const text = binary ? atob(name.base64).replace(/[^ -~]/g, byte => "\\x" + byte.charCodeAt(0).toString(16).padStart(2, "0")) : name;
  setText(node, text.replaceAll("\n", "↵") || "(empty)");
  node.title = text;
  node.classList.add("name");
  node.classList.toggle("odd", binary || !text);
  return node;
}

const exact = new Intl.NumberFormat(undefined, { maximumSignificantDigits: 17 });

export function number(value) {
  if (typeof value === "string") return value === "inf" ? "∞" : "−∞";
  const size = Math.abs(value);
  return size >= 1e18 || (size > 0 && size < 1e-6) ? String(value) : exact.format(value);
}

// Makes a parent's children match the items, and keeps the nodes that stay, with their focus.
export function reconcile(parent, items, keyOf, create, update) {
  const old = new Map([...parent.children].map(node => [node.dataset.key, node]));
  const focused = document.activeElement;
  const nodes = items.map(item => {
    const node = old.get(keyOf(item)) ?? create(item);
    node.dataset.key = keyOf(item);
    update(node, item);
    return node;
  });
  if (nodes.length !== parent.children.length || nodes.some((node, i) => parent.children[i] !== node)) {
    parent.replaceChildren(...nodes);
    if (parent.contains(focused)) focused.focus({ preventScroll: true });
  }
}
