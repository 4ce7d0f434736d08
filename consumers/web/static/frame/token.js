// Asking for the server's token.

import { get, setToken } from "../core/api.js";
import { element, field, form } from "../core/dom.js";

/** @import {ApiError} from "../core/api.js" */

const WRONG = "That is not this server's token.";

/** @param {() => unknown} proceed */
export function tokenForm(proceed) {
  const input = element("input", { type: "password", required: true, autocomplete: "current-password" });
  async function submit() {
    const token = input.value.trim();
    if (!/^[ -~]+$/.test(token)) throw new Error(WRONG); // no header could carry it
    setToken(token);
    await get("status").catch((/** @type {ApiError} */ error) => {
      throw error.code === "unauthorized" ? new Error(WRONG) : error;
    });
    input.value = "";
    proceed();
  }
  queueMicrotask(() => input.focus());
  return form(submit, "Open", field("Token", input));
}
