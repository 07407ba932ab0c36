// Requests to the node that served this page.

export const session = {
  get password() { return sessionStorage.getItem("password") ?? ""; },
  set password(text) { sessionStorage.setItem("password", text); },
  onRefused() {},
};

// A key or a member is a string, or {base64} if its bytes are not UTF-8.
// This gives either as it stands in a URL, which also serves as its identity.
export function escaped(name) {
  if (typeof name === "string") return encodeURIComponent(name);
  return [...atob(name.base64)].map(byte => "%" + byte.charCodeAt(0).toString(16).padStart(2, "0")).join("");
}

export class Problem extends Error {
  constructor({ type, detail }) {
    super(type === "urn:zraft:not-applied" ? "The cluster has no leader with a majority. Trying again." : detail);
    this.missing = type === "urn:zraft:not-found";
  }
}

async function request(path, signal, method = "GET", body) {
  // Basic, since a header cannot hold every character that a password can.
  const credentials = btoa(String.fromCharCode(...new TextEncoder().encode(":" + session.password)));
  const headers = { Authorization: "Basic " + credentials, "Content-Type": "application/json" };
  const response = await fetch("v1/" + path, { signal, method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("This node does not answer." + (method === "GET" ? " Trying again." : ""));
  });
  if (response.status === 401) session.onRefused();
  if (!response.ok) throw new Problem(await response.json());
  return response;
}

export async function get(path, signal) {
  const value = await (await request(path, AbortSignal.any([signal, AbortSignal.timeout(15_000)]))).json();
  signal.throwIfAborted();
  return value;
}

export const send = (method, path, body) => request(path, AbortSignal.timeout(15_000), method, body);

// Yields server-sent events. EventSource cannot send the password.
export async function* events(path, signal) {
  const reader = (await request(path, signal)).body.pipeThrough(new TextDecoderStream()).getReader();
  for (let pending = ""; ;) {
    const { value, done } = await reader.read().catch(() => ({ done: true }));
    if (done) throw new Error("The connection to this node was lost. Trying again.");
    const blocks = (pending + value).split("\n\n");
    pending = blocks.pop();
    for (const block of blocks) {
      const [, name, data] = block.match(/^event: (\w+)\ndata: (.*)$/s) ?? [];
      if (name) yield { name, data: JSON.parse(data) };
    }
  }
}

// A Loop runs one task again and again, until it is given another or stopped.
export class Loop {
  #running = new AbortController();

  stop() { this.#running.abort(); }

  async start(millis, task, onError) {
    this.stop();
    const { signal } = this.#running = new AbortController();
    while (!signal.aborted) {
      await task(signal).catch(error => signal.aborted || onError(error));
      await new Promise(wake => setTimeout(wake, millis));
    }
  }
}
