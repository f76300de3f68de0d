"use strict";
// Governed access. It runs after console.js, whose `each` it uses.

// attempt runs a step with a part's button off, and shows what went wrong in that part.
async function attempt(part, step) {
  const button = part.querySelector("button"), status = part.querySelector("[data-status]");
  button.disabled = true;
  status.textContent = "";
  try {
    await step();
  } catch (error) {
    status.textContent = error.name === "NotAllowedError" ? "No passkey was used. Try again." : error.message;
  }
  button.disabled = false;
}

async function post(path, body, headers) {
  const response = await fetch(path, { method: "POST", body, headers });
  const answer = await response.json().catch(() => ({ message: "that did not work", hint: "reload the page, or log in again" }));
  if (!response.ok) throw new Error(`${answer.message[0].toUpperCase()}${answer.message.slice(1)}: ${answer.hint}.`);
  return answer;
}

// A share's key leaves the address at once, and is sent only when the button is pressed.
each("[data-share]", (card) => {
  let key;
  const takeKey = () => {
    key = location.hash.slice(1);
    history.replaceState(null, "", location.pathname);
  };
  takeKey();
  addEventListener("hashchange", takeKey);
  const button = card.querySelector("button"), secret = card.querySelector("pre");
  button.addEventListener("click", () => attempt(card, async () => {
    secret.textContent = (await post(location.pathname, JSON.stringify({ key }), { "Content-Type": "application/json" })).secret;
    secret.parentElement.hidden = false;
    button.hidden = true;
  }));
  addEventListener("pagehide", () => { secret.textContent = ""; });
});

// The issuance token is given once, so it stays in this origin's storage until the lease is seen to have ended.
each("[data-forget]", ({ dataset }) => localStorage.removeItem(`lease ${dataset.forget}`));
each("[data-lease]", (form) => {
  const name = `lease ${form.dataset.lease}`, field = form.elements.issuanceToken;
  field.required = "claimed" in form.dataset && !localStorage.getItem(name);
  field.parentElement.hidden = !field.required;
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(form, async () => {
      if (!field.required && !localStorage.getItem(name)) {
        const claimed = await post(`/requests/${form.dataset.lease}/claim`, new URLSearchParams({ pair: localStorage.getItem("pair") }));
        localStorage.setItem(name, claimed.issuanceToken);
      }
      field.value ||= localStorage.getItem(name);
      form.submit();
    });
  });
});

each("[data-proof]", (form) => form.addEventListener("submit", (event) => {
  if (event.submitter?.name === "method") return;
  event.preventDefault();
  const bytes = (text) => Uint8Array.from(atob(text.replace(/[-_]/g, (c) => c === "-" ? "+" : "/")), (c) => c.charCodeAt(0));
  const text = (buffer) => btoa(String.fromCharCode(...new Uint8Array(buffer))).replace(/[+/=]/g, (c) => ({ "+": "-", "/": "_", "=": "" })[c]);
  attempt(form, async () => {
    const { publicKey } = JSON.parse(form.dataset.proof);
    publicKey.challenge = bytes(publicKey.challenge);
    for (const allowed of publicKey.allowCredentials) allowed.id = bytes(allowed.id);
    const { id, type, response } = await navigator.credentials.get({ publicKey });
    const parts = ["clientDataJSON", "authenticatorData", "signature", "userHandle"].filter((part) => response[part]);
    form.elements.passkey.value = JSON.stringify({ id, rawId: id, type, response: Object.fromEntries(parts.map((part) => [part, text(response[part])])) });
    form.submit();
  });
}));

// The broker says how long is left, since this machine's clock may be wrong.
each("[data-left]", (clock) => {
  const end = Date.now() + 1000 * clock.dataset.left, two = (n) => String(Math.floor(n)).padStart(2, "0");
  const tick = () => {
    const s = Math.round((end - Date.now()) / 1000);
    clock.textContent = s > 0 ? `${Math.floor(s / 3600)}:${two(s / 60 % 60)}:${two(s % 60)}` : "None: the lease has ended";
  };
  tick();
  setInterval(tick, 1000);
});

each("[data-kinds]", (select) => {
  const show = () => each("[data-kind]", (fields) => { fields.hidden = fields.disabled = fields.dataset.kind !== select.value; });
  show();
  select.addEventListener("change", show);
});
