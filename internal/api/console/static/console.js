"use strict";

const each = (selector, fn) => document.querySelectorAll(selector).forEach(fn);

// Reloading a form's answer must not send the form again.
if (document.body.dataset.address) history.replaceState(null, "", document.body.dataset.address);

// The pair secret stays in this origin's storage, out of reach of other ports, which do get the cookie.
each("[data-pair]", ({ dataset }) => {
  localStorage.setItem("pair", dataset.pair);
  localStorage.removeItem("return");
  location.replace(dataset.next);
});
each("form[method=post][action^='/']", (form) => {
  form.addEventListener("formdata", ({ formData }) => formData.set("pair", localStorage.getItem("pair") ?? ""));
});

// A link opens in a new tab, and leads on to the page that last asked for a log-in.
each("[data-return]", ({ dataset }) => localStorage.setItem("return", dataset.return));
each("[data-link]", (form) => {
  form.elements.secret.value = location.hash.slice(1);
  form.elements.next.value = localStorage.getItem("return") ?? "";
  history.replaceState(null, "", location.pathname);
  form.submit();
});

// Manage keys stay in this origin's storage too. /me sends them, with those of the sign-ins that it shows.
const manageKeys = () => JSON.parse(localStorage.getItem("sign-ins") ?? "[]");
each("[data-manage]", ({ dataset }) => localStorage.setItem("sign-ins", JSON.stringify([...manageKeys(), dataset.manage].slice(-100))));
each("[data-mine]", (form) => form.addEventListener("formdata", ({ formData }) => {
  const keys = new Set(manageKeys());
  each("[name=manageKey]", ({ value }) => keys.add(value));
  keys.forEach((key) => formData.append("manageKey", key));
}));
each("[data-recall]", (form) => manageKeys().length && form.submit());

// Going back must not find the secret in the page.
each("[data-handover]", (form) => {
  form.submit();
  form.elements.key.remove();
});

each("[data-confirm]", (form) => form.addEventListener("submit", (event) => {
  if (!confirm(form.dataset.confirm)) event.preventDefault();
}));

each("[data-copy]", (button) => button.addEventListener("click", async () => {
  getSelection().selectAllChildren(button.previousElementSibling);
  await navigator.clipboard.writeText(button.previousElementSibling.textContent);
  button.textContent = "Copied";
}));

each("[data-filter]", (input) => input.addEventListener("input", () => {
  const text = input.value.trim().toLowerCase();
  each(".tiles a", (tile) => { tile.hidden = !tile.textContent.toLowerCase().includes(text); });
}));

// The live tail adds new rows above the old ones, so an opened row stays open.
async function tail() {
  const page = new DOMParser().parseFromString(await (await fetch(location.href)).text(), "text/html");
  const log = document.getElementById("log"), fresh = page.getElementById("log");
  if (!fresh) return location.reload();
  const body = log.querySelector("tbody");
  if (!body) return log.replaceWith(fresh);
  const newest = Number(body.rows[0].dataset.seq);
  const rows = [...fresh.querySelectorAll("[data-seq]")], added = rows.filter((row) => Number(row.dataset.seq) > newest);
  if (added.length && added.length === rows.length) return log.replaceWith(fresh); // there may be a gap
  body.prepend(...added);
  while (body.rows.length > 500) body.deleteRow(-1);
}
each("[data-live]", async (box) => {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, 1500));
    if (box.checked && !document.hidden) await tail().catch(() => {}); // the broker may be restarting
  }
});
