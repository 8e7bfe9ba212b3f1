// The chosen guard and policy, and the user's edits to the policy. Only those edits are offered that the guard takes.

let models = [];
// The policies as the chosen model reads them.
let policies = [];
// A copy of the chosen policy's categories, with the user's edits.
let editedCategories = [];

function isSameJson(a, b) {
  return JSON.stringify(a) === JSON.stringify(b);
}

function chosenModel() {
  return models.find((model) => model.id === byId("model").value);
}

function chosenPolicy() {
  return policies.find((policy) => policy.id === byId("policy").value);
}

function stepsOf(model) {
  return models.filter(({ id }) => model?.steps?.includes(id));
}

function checksFacts(model) {
  return model?.kind === "fact-checker" || stepsOf(model).some(checksFacts);
}

function canThink(model) {
  return Boolean(model?.can_think) || stepsOf(model).some(canThink);
}

// What can be edited for the chosen guard: its categories, a threshold for all of them, or both.
function editable() {
  const model = chosenModel();

  // A pipeline's thresholds belong to its steps.
  if (model?.steps) {
    return { categories: false, oneThreshold: false };
  }

  // A cascade shows the categories of its second model. A request that names them would pass the first one by.
  if (model?.cascade) {
    return { categories: false, oneThreshold: true };
  }
  return { categories: true, oneThreshold: Boolean(model?.lists_categories) };
}

// A category has one guideline for prompts and another for answers.
function guidelineKey() {
  return !isConversation() && byId("response").value ? "response_guideline" : "guideline";
}

function editedCategory(category) {
  const { name, threshold } = category;
  if (editable().oneThreshold) {
    return { name };
  }

  const keys = isConversation() ? ["guideline", "response_guideline"] : [guidelineKey()];
  return { name, ...Object.fromEntries(keys.map((key) => [key, category[key]])), threshold };
}

// The fields of a request that say how it is to be judged.
function rules() {
  const fields = { model_id: byId("model").value || undefined };
  if (canThink(chosenModel()) && byId("reasoning-tokens").value) {
    fields.reasoning_tokens = byId("reasoning-tokens").valueAsNumber;
  }

  const policy = chosenPolicy();
  if (!policy) {
    return fields;
  }

  const { categories, oneThreshold } = editable();
  if (oneThreshold && byId("threshold").value) {
    fields.threshold = byId("threshold").valueAsNumber;
  }

  // A default policy is not named, so that it gives way in a guard that looks for something else.
  if (categories && !isSameJson(editedCategories, policy.categories)) {
    fields.policy = { categories: editedCategories.filter((category) => category.enabled).map(editedCategory) };
    fields.policy.threshold = oneThreshold ? policy.categories[0].threshold : undefined;
  } else if (!policy.is_default) {
    fields.policy_id = policy.id;
  }
  return fields;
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

  if (editable().oneThreshold) {
    guideline.parentElement.remove();
    threshold.parentElement.remove();
    return editor;
  }

  const wording = category[guidelineKey()];
  guideline.value = wording ?? "";
  guideline.oninput = () => {
    category[guidelineKey()] = guideline.value;
  };
  if (wording === undefined && !chosenModel()?.custom_guidelines) {
    guideline.parentElement.remove();
  } else if (wording === undefined) {
    // The guard can judge nothing until this is written.
    guideline.placeholder = "Write your policy here.";
    byId("rules").open = true;
  }

  threshold.value = category.threshold;
  threshold.oninput = () => {
    category.threshold = threshold.valueAsNumber;
  };
  return editor;
}

function showRules() {
  const { categories, oneThreshold } = editable();
  byId("rules").hidden = !categories && !oneThreshold;
  byId("threshold").parentElement.hidden = !oneThreshold;
  byId("threshold").disabled = !oneThreshold;
  byId("categories").replaceChildren(...(categories ? editedCategories.map(categoryEditor) : []));
}

function resetRules() {
  editedCategories = structuredClone(chosenPolicy()?.categories ?? []);
  byId("threshold").value = "";
  showRules();
}
