// Building the page. Strings only ever become text nodes, so nothing that a user wrote can become markup.

export function h(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes);
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(key, value);
    else if (value !== undefined && value !== false) element.setAttribute(key, value === true ? "" : value);
  }
  return fill(element, ...children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

/** Like `fill`, for what is refreshed: it leaves equal content alone, and keeps the keyboard's place. */
export function update(element, ...children) {
  const next = fill(element.cloneNode(false), ...children);
  if (next.isEqualNode(element)) return;
  const focused = element.contains(document.activeElement) && document.activeElement.id;
  element.replaceChildren(...next.childNodes);
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

let lastId = 0;

export function field(label, control, hint, kind = "field") {
  control.id = `field-${++lastId}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  const small = hint && h("small", { id: `${control.id}-hint` }, hint);
  return h(`div.${kind}`, {}, h("label", { for: control.id }, label), control, small);
}

export const inlineField = (label, control) => field(label, control, null, "inline");

export const code = (text) => h("code", {}, text);

export const card = (title, controls, ...content) =>
  h("section.card.stack", { "aria-label": title }, h("div.row.apart", {}, h("h2", {}, title), controls), content);

export const empty = (...content) => h("div.empty.stack.muted", {}, content);

/** One that is `unanswered` is reworded when the service is back. */
export const failure = (error) =>
  h(`p.notice.failed.lines${error.status === 0 ? ".unanswered" : ""}`, { role: "alert" }, error.message);

export const notice = (tone, title, ...content) => h(`div.notice.stack.${tone}`, {}, h("h2", {}, title), content);

/** `columns` holds [heading, the cell for an item, a class]. The first cell of a row is its heading. */
export function table(label, columns, items) {
  const head = columns.map(([heading, , kind]) => h("th", { scope: "col", class: kind }, heading));
  const cells = (item) =>
    columns.map(([heading, cell, kind], i) =>
      h(i ? "td" : "th", { scope: !i && "row", class: kind, "data-heading": heading }, cell(item)),
    );
  const body = items.map((item) => h("tr", {}, cells(item)));
  const content = h("table", { "aria-label": label }, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body));
  return h("div.scroll", {}, content);
}

/** Runs `action` unless it is running. `disabled` would throw the keyboard's focus off the button. */
export async function whileBusy(button, action) {
  if (button.ariaDisabled === "true") return;
  button.ariaDisabled = "true";
  try {
    await action();
  } finally {
    button.ariaDisabled = null;
  }
}

/** A button that shows in `errors` why its action failed. */
export function actionButton(label, errors, action, attributes = {}) {
  const attempt = () =>
    action().then(
      () => fill(errors),
      (error) => fill(errors, failure(error)),
    );
  // The second click of a double click may land on a button that the first has only just put there.
  const click = ({ detail }) => detail < 2 && whileBusy(button, attempt);
  const button = h("button", { type: "button", click, ...attributes }, label);
  return button;
}
