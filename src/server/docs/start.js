"use strict";

// A proxy may have put a prefix before the path, and only the browser knows it.
const root = new URL(".", location.href);

SwaggerUIBundle({
  dom_id: "#docs",
  url: new URL("openapi.json", root).href,
  responseInterceptor: withServer,
  deepLinking: true,
  tryItOutEnabled: true,
  displayRequestDuration: true,
  defaultModelsExpandDepth: 0,
  validatorUrl: null,
});

/** Names this server in the description, so that the examples are sent to it. */
function withServer(response) {
  if (response.obj?.openapi) {
    response.obj.servers = [{ url: root.href.replace(/\/$/, "") }];
    response.text = response.data = JSON.stringify(response.obj);
  }
  return response;
}
