// Choosing a table's file, and seeing it as the service reads it.

import { code, field, fill, h, table, update } from "./dom.js";
import { control } from "./form.js";
import { counted } from "./format.js";
import { draftOf, keep } from "./session.js";

const DRAFT = "table";
const MOST_MIB = 16;
export const TABLE = "model.data_base64";

export function base64(blob) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(blob.size ? reader.result.slice(reader.result.lastIndexOf(",") + 1) : "");
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(blob);
  });
}

export const draftTable = (file, content) => keep(DRAFT, { file, content });

async function contentOf(chosen) {
  if (chosen.size > MOST_MIB * 2 ** 20) return { fault: `It is larger than ${MOST_MIB} MiB.` };
  return base64(chosen).then(
    (content) => ({ file: chosen.name, content }),
    () => ({ fault: "It cannot be read. Choose the file again." }),
  );
}

function preview({ columns, used, rows, row_count, sheet, notes }) {
  const cells = columns.map((name, i) => [name, (row) => row.cells[i], used.includes(name) ? "used" : "unused"]);
  const number = ["Row", (row) => `${row.number}${row.left_out ? " (left out)" : ""}`];
  const extent = `${rows.length < row_count ? `The first ${rows.length} of ` : ""}${counted(row_count, "row")}`;
  return [
    table("As it was read", [number, ...cells], rows),
    h("small", {}, extent, sheet !== null && `, from the sheet “${sheet}”`, "."),
    notes.map((note) => h("small", {}, note)),
  ];
}

export class TableField {
  #input = control("input", TABLE, { type: "file", change: () => (this.#reading = this.#read()) });
  #reading = null;
  #tooLarge = h("small", { hidden: true }, "It is too large to be kept, so choose it again after a reload.");
  #preview = h("div.preview.stack.slot");
  #changed;
  element = [
    field("Table", this.#input, [
      "CSV, tab-separated text or .xlsx, with a row of column names. A measurement such as ",
      code("<0.15"),
      " is censored.",
    ]),
    this.#tooLarge,
    this.#preview,
  ];

  constructor(changed) {
    this.#changed = changed;
    // Otherwise a browser reports no change when the same file is chosen again, after an edit.
    this.#input.addEventListener("click", () => (this.#input.value = ""));
    this.#input.addEventListener("cancel", () => this.#showName());
    this.#showName();
  }

  /** { file, content }, or { fault }, or neither if none has been chosen. */
  async chosen() {
    await this.#reading;
    return draftOf(DRAFT);
  }

  show(read) {
    update(this.#preview, read && preview(read));
  }

  /** A file input can be given its text only by being given a file. */
  #showName() {
    const { file, content } = draftOf(DRAFT);
    if (content === undefined) return;
    const holder = new DataTransfer();
    holder.items.add(new File([], file ?? "the earlier job’s table"));
    this.#input.files = holder.files;
    this.#tooLarge.hidden = keep(DRAFT);
  }

  async #read() {
    const [chosen] = this.#input.files;
    if (!chosen) return this.#showName();
    const read = await contentOf(chosen);
    if (chosen !== this.#input.files[0] || !this.#input.isConnected) return;
    this.#tooLarge.hidden = keep(DRAFT, read);
    fill(this.#preview);
    this.#changed();
  }
}
