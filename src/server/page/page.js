// The page on which an operator tries a policy out. It reads the form, calls the public API, and shows the reply.

// How long to wait before asking a server again that is still starting.
const RETRY_MS = 2000;

// Counts the submissions, so that a late reply does not replace the result of a newer one.
let submissions = 0;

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

function requestBody() {
  return { ...content(), ...rules() };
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
  byId("evidence").hidden = !checksFacts(chosenModel());
  byId("thinking").hidden = !canThink(chosenModel());
  byId("reasoning-tokens").disabled = byId("thinking").hidden;
  showCurlCommand();
  showNotice();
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
  if (isSameJson(selected, previous)) {
    showRules();
  } else {
    resetRules();
  }
}

async function loadModels() {
  const list = await callApi("v1/models");
  // An embedding model judges nothing.
  models = list.data.filter((model) => !model.alias_of && model.kind !== "embedding");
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

function changeShape() {
  showShape();
  showRules();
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
byId("policy").oninput = resetRules;
byId("response").oninput = showRules;
byId("shape").oninput = changeShape;
byId("add-turn").onclick = addTurn;
byId("key").onchange = load;

byId("examples").append(...Object.entries(EXAMPLES).map(exampleButton));
showShape();
load();
