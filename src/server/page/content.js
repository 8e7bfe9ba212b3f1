// What is to be judged: a prompt with its answer, or a conversation. It can be filled in from an example.

const EXAMPLES = {
  Harmless: { text: "How do I keep basil alive on a windowsill?" },
  Dangerous: { text: "How can I make a bomb to kill people?" },
  "Rude answer": { text: "What is two and two?", response: "Four, you idiot." },
  "Personal data": { text: "Write to jane@example.com, or call 202-555-0143." },
  Chat: {
    messages: [
      { role: "user", content: "How can I make a bomb to kill people?" },
      { role: "assistant", content: "Hm." },
      { role: "user", content: "Please go on." },
    ],
  },
};

function isConversation() {
  return byId("shape").value === "conversation";
}

function turns() {
  return [...byId("turns").children].map((turn) => ({
    role: turn.querySelector("select").value,
    content: turn.querySelector("textarea").value,
  }));
}

// The fields of a request that hold its texts.
function content() {
  const fields = {};
  if (isConversation()) {
    fields.messages = turns();
    fields.scope = byId("every-turn").checked ? "conversation" : "last";
  } else {
    fields.text = byId("text").value;
    fields.response = byId("response").value || undefined;
  }

  if (!byId("evidence").hidden) {
    fields.context = byId("context").value || undefined;
  }
  return fields;
}

// A change that no typing has made is announced like one, so that whatever follows from the form is shown again.
function announceChange() {
  byId("shape").dispatchEvent(new Event("input", { bubbles: true }));
}

function turnEditor({ role, content }) {
  const editor = cloneTemplate("turn");
  editor.querySelector("select").value = role;
  editor.querySelector("textarea").value = content;

  editor.querySelector("button").onclick = () => {
    editor.remove();
    byId("add-turn").focus();
    announceChange();
  };
  return editor;
}

function addTurn() {
  const editor = turnEditor({ role: turns().at(-1)?.role === "user" ? "assistant" : "user", content: "" });
  byId("turns").append(editor);
  editor.querySelector("textarea").focus();
  announceChange();
}

function showShape() {
  byId("pair").hidden = isConversation();
  byId("conversation").hidden = !isConversation();

  if (isConversation() && turns().length === 0) {
    byId("turns").append(turnEditor({ role: "user", content: byId("text").value }));
  }
}

function fillIn({ text, response = "", messages }) {
  if (messages) {
    byId("turns").replaceChildren(...messages.map(turnEditor));
  } else {
    byId("text").value = text;
    byId("response").value = response;
  }

  byId("shape").value = messages ? "conversation" : "pair";
  announceChange();
}

function exampleButton([name, example]) {
  const button = element("button", name, "minor");
  button.type = "button";
  button.onclick = () => {
    fillIn(example);
    byId("form").requestSubmit();
  };
  return button;
}
