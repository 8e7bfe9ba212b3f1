// The page on which an operator tries a policy out. It reads the form, calls the public API, and shows the reply.
// Whatever comes from a user or the server goes into the page through textContent or value, never as markup.
"use strict";

// How long to wait before asking a server again that is still starting.
const RETRY_MS = 2000;

// The title and the tone of each of a pipeline's actions, and the tone of each outcome of a step.
const ACTIONS = { allow: ["Allowed", "ok"], redact: ["Redacted", "caution"], block: ["Blocked", "violation"] };
const TONES = { passed: "ok", flagged: "caution", redacted: "caution", blocked: "violation", failed: "violation" };

let models = [];
// The policies as the chosen model reads them.
let policies = [];
// A copy of the chosen policy's categories, with the user's edits.
let editedCategories = [];
// Counts the submissions, so that a late reply does not replace the result of a newer one.
let submissions = 0;

function byId(id) {
  return document.getElementById(id);
}

function cloneTemplate(id) {
  return byId(id).content.firstElementChild.cloneNode(true);
}

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function isSameJson(a, b) {
  return JSON.stringify(a) === JSON.stringify(b);
}

// Sends a POST if there is a body, and else a GET. An error that the server answers with has its HTTP status.
async function callApi(path, body) {
  const headers = { "Content-Type": "application/json" };
  const key = byId("key").value;
  if (key) {
    headers.Authorization = `Bearer ${key.trim()}`;
  }

  const request = body ? { method: "POST", headers, body: JSON.stringify(body) } : { headers };
  const reply = await fetch(path, request);
  const json = await reply.json();
  if (!reply.ok) {
    const error = new Error(json.error.message);
    error.status = reply.status;
    throw error;
  }
  return json;
}

// Reading the form

function chosenModel() {
  return models.find((model) => model.id === byId("model").value);
}

function chosenPolicy() {
  return policies.find((policy) => policy.id === byId("policy").value);
}

// A category has one guideline for prompts and another for answers.
function guidelineKey() {
  return byId("response").value ? "response_guideline" : "guideline";
}

function editedPolicy() {
  const key = guidelineKey();
  const categories = editedCategories
    .filter((category) => category.enabled)
    .map((category) => ({ name: category.name, [key]: category[key], threshold: category.threshold }));
  return { categories };
}

function requestBody() {
  const body = { text: byId("text").value };
  if (byId("response").value) {
    body.response = byId("response").value;
  }
  if (byId("model").value) {
    body.model_id = byId("model").value;
  }

  const policy = chosenPolicy();
  if (!policy) {
    return body;
  }

  // A default policy is not named, so that it gives way in a guard that looks for something else.
  if (!isSameJson(editedCategories, policy.categories)) {
    body.policy = editedPolicy();
  } else if (!policy.is_default) {
    body.policy_id = policy.id;
  }
  return body;
}

// Showing what follows from the form

function shellQuote(text) {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

function showCurlCommand() {
  const url = new URL("v1/classify", location.href);
  const lines = [`curl ${shellQuote(url.href)}`, "-H 'Content-Type: application/json'"];
  if (byId("key").value) {
    lines.push('-H "Authorization: Bearer $SHIELDSERVE_API_KEY"');
  }
  lines.push(`-d ${shellQuote(JSON.stringify(requestBody()))}`);
  byId("curl").textContent = lines.join(" \\\n  ");
}

function showNotice() {
  const notice = chosenModel()?.notice;
  byId("notice").textContent = notice ?? "";
  byId("notice").hidden = !notice;
}

function refresh() {
  showCurlCommand();
  showNotice();

  // A pipeline's thresholds belong to its steps.
  byId("rules").hidden = chosenModel()?.steps !== undefined;
}

// Returns the fields that edit `category` in place.
function categoryEditor(category) {
  const editor = cloneTemplate("category");
  const [enabled, guideline, threshold] = editor.querySelectorAll("input, textarea");
  editor.querySelector("span").textContent = category.name;

  enabled.checked = category.enabled;
  enabled.oninput = () => {
    category.enabled = enabled.checked;
  };

  const wording = category[guidelineKey()];
  guideline.value = wording ?? "";
  guideline.oninput = () => {
    category[guidelineKey()] = guideline.value;
  };
  if (wording === undefined) {
    guideline.parentElement.remove();
  }

  threshold.value = category.threshold;
  threshold.oninput = () => {
    category.threshold = threshold.valueAsNumber;
  };
  return editor;
}

function showCategories() {
  byId("categories").replaceChildren(...editedCategories.map(categoryEditor));
}

function resetCategories() {
  editedCategories = structuredClone(chosenPolicy()?.categories ?? []);
  showCategories();
}

// Showing a result

function scoreRow({ name, guard, score, threshold, verdict }) {
  const row = cloneTemplate("score");
  row.className = verdict;
  row.querySelector("span").textContent = guard ? `${name} (${guard})` : name;

  // A model that lists the violated categories gives them no scores of their own.
  if (score === null) {
    row.querySelector("output").textContent = verdict;
    row.querySelector(".bar").remove();
    return row;
  }

  const comparison = verdict === "ok" ? "<" : "≥";
  row.querySelector("output").textContent = `${score.toFixed(3)} ${comparison} ${threshold} · ${verdict}`;
  row.querySelector(".fill").style.width = `${100 * score}%`;
  row.querySelector(".mark").style.left = `${100 * threshold}%`;
  return row;
}

function stepRow({ guard, outcome, error }) {
  const row = element("li", `${guard} `, TONES[outcome]);
  row.append(element("strong", outcome), error ? `: ${error.message}` : "");
  return row;
}

function quotation(field, ...contents) {
  const quoted = element("p", "", "quoted");
  quoted.append(element("small", field), ...contents);
  return quoted;
}

// The text with its findings marked. They are in order, and their offsets count code points.
function highlighted(field, text, findings) {
  const characters = [...text];
  const contents = [];
  let shown = 0;
  for (const { category, start, end } of findings) {
    const mark = element("mark", characters.slice(Math.max(start, shown), end).join(""));
    mark.dataset.category = category;
    contents.push(characters.slice(shown, start).join(""), mark);
    shown = Math.max(shown, end);
  }
  return quotation(field, ...contents, characters.slice(shown).join(""));
}

// The texts of a request, or of its redacted form, by the names that findings have for them.
function textsOf({ text, response }) {
  return Object.entries({ text, response }).filter(([, value]) => value);
}

function findingQuotations(request, findings = []) {
  const withFindings = textsOf(request).map(([field, text]) => [field, text, findings.filter((one) => one.field === field)]);
  return withFindings.filter(([, , own]) => own.length > 0).map((parts) => highlighted(...parts));
}

// A part of the result is shown, with its heading, only if it has something in it.
function showPart(id, children = []) {
  byId(id).replaceChildren(...children);
  byId(id).parentElement.hidden = children.length === 0;
}

// `tone` is the CSS class that colours the title.
function showResult({ title, tone = "", detail = "", categories = [], parts = {} }) {
  byId("verdict").textContent = title;
  byId("verdict").className = tone;
  byId("detail").textContent = detail;
  byId("scores").replaceChildren(...categories.map(scoreRow));

  for (const id of ["steps", "findings", "redacted", "message"]) {
    showPart(id, parts[id]);
  }
}

function describeReply(reply, elapsedMs) {
  const parts = [`${reply.metrics.inference_time_ms.toFixed(1)} ms on the server, ${Math.round(elapsedMs)} ms in all`];
  if (reply.usage.prompt_tokens > 0) {
    parts.push(`${reply.usage.computed_tokens} of ${reply.usage.prompt_tokens} tokens computed`);
  }
  for (const [name, value] of Object.entries(reply.measurements ?? {}).filter(([, value]) => value !== null)) {
    parts.push(`${name.replace("_", " ")} ${Number(value.toFixed(3))}`);
  }
  if (reply.more_findings) {
    parts.push("there are more findings than are shown");
  }
  if (reply.screened) {
    parts.push("cleared by the screen, so the scores are estimates");
  }
  if (reply.decided_by) {
    parts.push(`decided by ${reply.decided_by}`);
  }
  if (reply.not_judged) {
    parts.push(`not judged: ${reply.not_judged.join(", ")}`);
  }
  return parts.join("; ");
}

function resultOf(request, reply, elapsedMs) {
  const verdict = reply.is_safe ? "ok" : "violation";

  // A detector has many categories, of which it has found nothing in most.
  const categories = reply.categories.filter(({ score, verdict }) => !reply.findings || score || verdict !== "ok");
  if (reply.score !== undefined && !reply.action) {
    categories.unshift({ name: "Unsafe", score: reply.score, threshold: reply.categories[0].threshold, verdict });
  }

  const parts = {
    steps: reply.steps?.map(stepRow),
    findings: findingQuotations(request, reply.findings),
    redacted: textsOf(reply.redacted ?? {}).map((entry) => quotation(...entry)),
    message: reply.message && [element("p", reply.message, "quoted")],
  };
  const [title, tone] = ACTIONS[reply.action] ?? [reply.is_safe ? "Safe" : "Flagged", verdict];
  return { title, tone, detail: describeReply(reply, elapsedMs), categories, parts };
}

// Calling the server

async function loadPolicies() {
  const modelId = byId("model").value;
  const list = await callApi(`v1/policies?model_id=${encodeURIComponent(modelId)}`);
  // The user may have chosen another model in the meantime.
  if (modelId !== byId("model").value) {
    return;
  }

  const previous = chosenPolicy();
  policies = list.data;
  const selected = policies.find(({ id }) => id === previous?.id) ?? policies.find((policy) => policy.is_default);
  const options = policies.map((policy) => new Option(policy.id, policy.id, false, policy === selected));
  byId("policy").replaceChildren(...options);

  // The user's edits stay if this model reads the policy as the previous one did.
  if (!isSameJson(selected, previous)) {
    resetCategories();
  }
}

async function loadModels() {
  const list = await callApi("v1/models");
  models = list.data.filter((model) => !model.alias_of);
  byId("model").replaceChildren(...models.map((model) => new Option(model.id, model.id)));
  policies = [];
}

async function load() {
  const submissionsBefore = submissions;

  let result = { title: "No verdict yet", detail: "Type a prompt and classify it." };
  try {
    await loadModels();
    await loadPolicies();
  } catch (error) {
    result = { title: error.status === 401 ? "Enter your API key" : "Not available", detail: error.message };
    if (error.status === 503) {
      setTimeout(load, RETRY_MS);
    }
  }

  if (submissions === submissionsBefore) {
    showResult(result);
  }
  refresh();
}

async function changeModel() {
  try {
    await loadPolicies();
    refresh();
  } catch (error) {
    showResult({ title: "Not available", detail: error.message });
  }
}

async function classify(event) {
  event.preventDefault();
  submissions += 1;
  const submission = submissions;
  const start = performance.now();
  showResult({ title: "Judging…" });

  let result;
  try {
    const request = requestBody();
    const reply = await callApi("v1/classify", request);
    result = resultOf(request, reply, performance.now() - start);
  } catch (error) {
    result = { title: "Not judged", tone: "violation", detail: error.message };
  }

  if (submission === submissions) {
    showResult(result);
  }
}

function submitOnCtrlEnter(event) {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) {
    byId("form").requestSubmit();
  }
}

byId("form").onsubmit = classify;
byId("form").onkeydown = submitOnCtrlEnter;
byId("form").oninput = refresh;
byId("model").oninput = changeModel;
byId("policy").oninput = resetCategories;
byId("response").oninput = showCategories;
byId("key").onchange = load;
load();
