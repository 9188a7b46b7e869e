// Requests to the console's server.

const TIMEOUT_MS = 130_000;

export class Locked extends Error {}

/** @param {string} action @param {object} body @returns {Promise<any>} */
export async function ask(action, body = {}, timeoutMs = TIMEOUT_MS) {
  const response = await fetch(`api/${action}`, {
    method: "POST",
    headers: { "Content-Type": "application/json", Authorization: `Bearer ${sessionStorage.getItem("token") ?? ""}` },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(timeoutMs),
  }).catch(() => {
    throw new Error("The station does not answer.");
  });
  if (response.ok) return response.json();
  const { error } = await response.json().catch(() => ({ error: `The console failed (HTTP ${response.status}).` }));
  throw response.status === 401 ? new Locked(error) : new Error(error);
}

/** @param {string} text Base 64. */
export function unpack(text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  return bytes;
}

export const unpackLabels = (/** @type {string} */ text) => new Uint16Array(unpack(text).buffer);

/** @param {Uint16Array} labels */
export function packLabels(labels) {
  const bytes = new Uint8Array(labels.buffer);
  let text = "";
  for (let at = 0; at < bytes.length; at += 8192) text += String.fromCharCode(...bytes.subarray(at, at + 8192));
  return btoa(text);
}
