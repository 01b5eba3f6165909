declare const SwaggerUIBundle: (options: Record<string, unknown>) => void;

// Without `validatorUrl: null`, the page would send the lab's address to a public validator.
// It draws only the routes in view once there are 150, so the browser's own search needs the filter's help.
SwaggerUIBundle({
  url: "/openapi.json",
  dom_id: "#reference",
  validatorUrl: null,
  deepLinking: true,
  filter: true,
});
