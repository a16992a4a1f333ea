// Builds elements from text and attributes only, so that a user's names can never become markup.

export const $ = (selector) => document.querySelector(selector);

export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
  return element;
}

export function html(tag, attributes = {}, ...children) {
  const element = set(document.createElement(tag), attributes);
  element.append(...children);
  return element;
}

export function svg(tag, attributes = {}, ...children) {
  const element = set(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);
  element.append(...children);
  return element;
}

/** Sets an element's text only if it differs, or a screen reader would repeat it and a selection be lost. */
export function setText(element, text) {
  if (element.textContent !== String(text)) element.textContent = text;
}

const keys = new WeakMap();

/** Gives `parent` one child for each item. Existing children are reused, so that they keep the focus. */
export function syncChildren(parent, items, keyOf, make, update = () => {}) {
  const wanted = new Set(items.map(keyOf));
  const kept = new Map();
  for (const child of [...parent.children]) {
    if (wanted.has(keys.get(child))) kept.set(keys.get(child), child);
    else child.remove();
  }
  let next = parent.firstElementChild;
  for (const item of items) {
    const child = kept.get(keyOf(item)) ?? make(item);
    keys.set(child, keyOf(item));
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
    update(child, item);
  }
}

/** Draws a legend from `entries` of [class, text]. A falsy entry is left out. */
export function legend(list, entries) {
  syncChildren(list, entries.filter(Boolean), String, ([kind, words]) => html("li", { class: kind }, words));
}

const sizes = new WeakMap();
const observer = new ResizeObserver((entries) => {
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  for (const { target, contentRect } of entries) {
    sizes.set(target, {
      width: Math.max(contentRect.width, 8 * rem),
      height: Math.max(contentRect.height, 2 * rem),
      rem,
    });
  }
  dispatchEvent(new Event("plotsresized"));
});
document.querySelectorAll(".plot").forEach((plot) => observer.observe(plot));

/** Returns a drawing's size in pixels. It is cached, since measuring would lay the page out again. */
export function sizeOf(drawing) {
  return sizes.get(drawing.parentElement) ?? { width: 300, height: 200, rem: 16 };
}
