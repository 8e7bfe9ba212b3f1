// Helpers for the page's other scripts, which are all served as one.
// Whatever comes from a user or the server goes into the page through textContent or value, never as markup.

function byId(id) {
  return document.getElementById(id);
}

function cloneTemplate(id) {
  return byId(id).content.firstElementChild.cloneNode(true);
}

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}
