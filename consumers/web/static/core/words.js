// Numbers and lists as people read them. The page is in English, so its numbers are too.

/** @param {number} value */
export function whole(value) {
  return value.toLocaleString("en");
}

/**
 * @param {number} value
 * @param {string} noun
 */
export function count(value, noun) {
  return `${whole(value)} ${noun}${value === 1 ? "" : "s"}`;
}

/**
 * A reading, with at least three digits, and enough of them to tell apart values that are `spread` apart.
 * @param {number | null} value
 */
export function reading(value, spread = 0) {
  if (value === null) return "no value";
  const size = Math.abs(value);
  const needed = spread > 0 && size > 0 ? Math.ceil(Math.log10(size / spread)) + 2 : 0;
  const digits = Math.min(Math.max(needed, size < 1e9 ? String(Math.round(size)).length : 0, 3), 15);
  if (size >= 1e9 || (size > 0 && size < 1e-4)) return Number(value.toPrecision(digits)).toExponential();
  return (value || 0).toLocaleString("en", { maximumSignificantDigits: digits }).replace("-", "−");
}

/** @param {number} share */
export function percent(share) {
  return share > 0 && share < 0.005 ? "<1%" : `${Math.round(share * 100)}%`;
}

/**
 * @param {number} value
 * @param {number} decimals
 */
export function signed(value, decimals) {
  const size = Math.abs(value).toFixed(decimals);
  return Number(size) === 0 ? size : `${value < 0 ? "−" : "+"}${size}`;
}

/**
 * A name for use in a sentence. A very long one loses its middle.
 * @param {string} name
 */
export function brief(name) {
  const letters = [...name];
  return letters.length > 60 ? [...letters.slice(0, 20), "…", ...letters.slice(-30)].join("") : name;
}

/**
 * As in "a, b and 5 more".
 * @param {string[]} names
 */
export function listed(names, most = 3) {
  const parts = names.length > most + 1 ? [...names.slice(0, most), `${whole(names.length - most)} more`] : names;
  const briefs = parts.map(brief);
  return briefs.length > 1 ? `${briefs.slice(0, -1).join(", ")} and ${briefs.at(-1)}` : briefs.join("");
}

/**
 * The server's messages start in lower case and have no full stop.
 * @param {string} message
 */
export function sentence(message) {
  return message.replace(/^(?:the|this|there|an?|no|none|need|only)\b/, capital).replace(/[^.?]$/, "$&.");
}

/** @param {string} text */
export function capital(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * Tests whether a name holds every word of a search, in any case.
 * @param {string} search
 * @returns {(name: string) => boolean}
 */
export function matcher(search) {
  const words = search.toLowerCase().split(/\s+/);
  return (name) => words.every((word) => name.toLowerCase().includes(word));
}

/** Puts pump-2 before pump-10. */
export const naturalOrder = new Intl.Collator("en", { numeric: true }).compare;
