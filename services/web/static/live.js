// The dashboard's source of data: the API and its event stream. The report has snapshot.js instead.
"use strict";

const TOKEN_KEY = "hushmeter-token";
const REPLY_TIMEOUT_MS = 15000;

// Only this origin can read its storage, whereas a cookie would go to every port of the host.
const tokenStore = {
  token: null,

  load() {
    try {
      this.token = sessionStorage.getItem(TOKEN_KEY) ?? localStorage.getItem(TOKEN_KEY);
    } catch {
      // Storage is switched off.
    }
  },

  save(token, lasting) {
    this.token = token;
    try {
      for (const storage of [sessionStorage, localStorage]) storage.removeItem(TOKEN_KEY);
      if (token) (lasting ? localStorage : sessionStorage).setItem(TOKEN_KEY, token);
    } catch {
      // The token then lasts as long as the page.
    }
  },
};

async function request(path, signal, headers = {}) {
  if (tokenStore.token) headers.Authorization = `Bearer ${encodeToken(tokenStore.token)}`;
  const response = await fetch(`api/v1/${path}`, { headers, signal }).catch(() => {
    throw Object.assign(new Error("the server cannot be reached"), { code: "offline" });
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  const message = problem.message ?? `the server answered ${response.status}`;
  throw Object.assign(new Error(message), { code: problem.error ?? "offline" });
}

// No right token has such characters, and a header cannot hold them.
const encodeToken = (token) => token.replace(/[^!-~]/g, "?");

const source = {
  isLive: true,
  canOpen: () => true,

  // `route` may have "{id}", which the parameter `id` fills.
  async get(route, parameters = {}) {
    const given = Object.entries(parameters).filter(([, value]) => value !== undefined);
    // The id goes in the query, since a browser would drop "." and ".." from a path.
    const path = `${route.replace("{id}", "-")}?${new URLSearchParams(given)}`;
    return (await request(path, AbortSignal.timeout(REPLY_TIMEOUT_MS))).json();
  },

  // Calls `onEvent(kind, data)` for ever. EventSource cannot send the token, so this uses fetch.
  async follow(onEvent) {
    const resume = {};
    for (;;) {
      await readEvents(resume, onEvent).catch(() => {});
      await new Promise((wake) => setTimeout(wake, 1000));
    }
  },
};

async function readEvents(resume, onEvent) {
  // A browser allows six connections to a host, so tabs that nobody sees must hold none.
  if (document.hidden || !find("#login").hidden) return;
  const stop = new AbortController();
  let silence = setTimeout(() => stop.abort(), REPLY_TIMEOUT_MS);
  const { body } = await request("events", stop.signal, { ...resume });
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  onEvent("reset", {});
  let rest = "";
  while (!document.hidden) {
    const { done, value } = await reader.read();
    if (done) break;
    clearTimeout(silence);
    silence = setTimeout(() => stop.abort(), REPLY_TIMEOUT_MS);
    const blocks = (rest + value).split("\n\n");
    rest = blocks.pop();
    for (const block of blocks) {
      const fields = Object.fromEntries(block.split("\n").map((line) => line.split(/: (.*)/s)));
      if (fields.id) resume["Last-Event-ID"] = fields.id;
      if (fields.event) onEvent(fields.event, JSON.parse(fields.data));
    }
  }
  stop.abort();
}

tokenStore.load();

find("#login").addEventListener("submit", (event) => {
  event.preventDefault();
  tokenStore.save(find("#token").value.trim(), find("#remember").checked);
  find("#token").value = "";
  refreshNow("status");
});

// Each tab has its own copy of the token, so all are told.
const logouts = new BroadcastChannel("hushmeter-logout");

function logOut() {
  tokenStore.save(null);
  location.reload();
}

logouts.addEventListener("message", logOut);
find("#logout").addEventListener("click", () => {
  logouts.postMessage(null);
  logOut();
});

function showLogin(needed) {
  const form = find("#login");
  const opening = needed && form.hidden;
  form.hidden = !needed;
  if (opening) find("#token").focus();
  fill(find("#login-error"), needed && tokenStore.token && "That token is wrong.");
  find("#logout").hidden = !tokenStore.token;
}
