// Shows a reply of /v1/classify.

// The title and the tone of each of a pipeline's actions, and the tone of each outcome of a step.
const ACTIONS = { allow: ["Allowed", "ok"], redact: ["Redacted", "caution"], block: ["Blocked", "violation"] };
const TONES = { passed: "ok", flagged: "caution", redacted: "caution", blocked: "violation", failed: "violation" };

function scoreRow({ name, guard, field, score, threshold, verdict }) {
  const row = cloneTemplate("score");
  row.className = verdict;

  const origin = [guard, field].filter(Boolean).join(", ");
  row.querySelector("span").textContent = origin ? `${name} (${origin})` : name;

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
function textsOf({ text, response, messages = [] }) {
  const ofTurns = messages.map(({ content }, index) => [`messages[${index}]`, content]);
  return [...Object.entries({ text, response }), ...ofTurns].filter(([, value]) => value);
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

  for (const id of ["warnings", "steps", "findings", "redacted", "message", "reasoning"]) {
    showPart(id, parts[id]);
  }
}

function describeReply(reply, elapsedMs) {
  const parts = [`${reply.metrics.inference_time_ms.toFixed(1)} ms on the server, ${Math.round(elapsedMs)} ms in all`];
  if (reply.usage.reasoning_tokens) {
    parts.push(`${reply.usage.computed_tokens} tokens computed, with ${reply.usage.reasoning_tokens} tokens of thought`);
  } else if (reply.usage.prompt_tokens > 0) {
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
  return parts.join("; ");
}

// What makes a verdict say less than it seems to.
function warningsOf({ second_error, decided_by, not_judged, steps = [] }) {
  const warnings = [];
  if (second_error) {
    warnings.push(`${decided_by} was unsure, and the second model failed: ${second_error.message}`);
  }
  for (const { guard } of steps.filter(({ outcome }) => outcome === "failed")) {
    warnings.push(`The step ${guard} failed, and judged nothing.`);
  }
  if (not_judged) {
    warnings.push(`Not judged: ${not_judged.join(", ")}. The verdict says nothing about that.`);
  }
  return warnings;
}

function headline(reply) {
  if (reply.action) {
    return ACTIONS[reply.action];
  }
  if (!reply.is_safe) {
    return ["Flagged", "violation"];
  }
  return reply.second_error ? ["Unsure", "caution"] : ["Safe", "ok"];
}

function resultOf(request, reply, elapsedMs) {
  const verdict = reply.is_safe ? "ok" : "violation";

  // A detector has many categories, of which it has found nothing in most.
  const categories = reply.categories.filter(({ score, verdict }) => !reply.findings || score || verdict !== "ok");
  if (reply.score !== undefined && !reply.action) {
    categories.unshift({ name: "Unsafe", score: reply.score, threshold: reply.categories[0].threshold, verdict });
  }

  const warnings = warningsOf(reply);
  const parts = {
    warnings: warnings.map((warning) => element("p", warning, "warning")),
    steps: reply.steps?.map(stepRow),
    findings: findingQuotations(request, reply.findings),
    redacted: textsOf(reply.redacted ?? {}).map((entry) => quotation(...entry)),
    message: reply.message && [element("p", reply.message, "quoted")],
    reasoning: reply.reasoning ? [element("p", reply.reasoning, "quoted")] : [],
  };

  const [title, usualTone] = headline(reply);
  const tone = usualTone === "ok" && warnings.length > 0 ? "caution" : usualTone;
  return { title, tone, detail: describeReply(reply, elapsedMs), categories, parts };
}
