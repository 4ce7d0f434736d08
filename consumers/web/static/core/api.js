// Requests to the server. Addresses are relative, so the page works under a proxy's path.

import { sentence } from "./words.js";

const TOKEN_KEY = `zoomsvd token ${location.pathname}`;

export class ApiError extends Error {
  /**
   * @param {string} code The server's, or "disconnected".
   * @param {string} message
   */
  constructor(code, message) {
    super(sentence(message));
    this.code = code;
  }
}

/**
 * Keeps the token until the tab is closed.
 * @param {string} token
 */
export function setToken(token) {
  sessionStorage.setItem(TOKEN_KEY, token);
}

/**
 * Gives a successful response, or throws an ApiError.
 * @param {string} path
 * @param {RequestInit} options
 */
export async function request(path, options) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = new Headers(token ? { Authorization: `Bearer ${token}` } : {});
  const response = await fetch(`api/${path}`, { ...options, headers }).catch(disconnected);
  if (response.ok) return response;
  const error = (await response.json().catch(() => null))?.error;
  if (error?.code) throw new ApiError(error.code, error.message);
  // A proxy answered in the server's place.
  throw new ApiError("disconnected", `The server cannot be reached (HTTP ${response.status}).`);
}

/** @returns {never} */
export function disconnected() {
  throw new ApiError("disconnected", "The server cannot be reached.");
}

/**
 * @param {string} path
 * @param {AbortSignal} [signal]
 */
export async function get(path, signal) {
  return resultOf(await request(path, { signal }));
}

/**
 * Asks a query. A result that is a list gets its `warnings` as a property, as in Python.
 * @param {string} op
 * @param {object} entries
 * @param {AbortSignal} [signal]
 */
export async function ask(op, entries, signal) {
  return resultOf(await request(op, { method: "POST", body: JSON.stringify(entries), signal }));
}

/** @param {Response} response */
async function resultOf(response) {
  const { result, warnings = [] } = await response.json().catch(disconnected);
  return Array.isArray(result) ? Object.assign(result, { warnings }) : result;
}
