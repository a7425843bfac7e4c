// Only a caller with a key is told the model's inputs, so the document is fetched again once one is entered.
let key = null;

const reloadWithKey = (system) => ({
  statePlugins: {
    auth: {
      wrapActions: {
        authorize: (authorize) => (credentials) => {
          authorize(credentials);
          key = credentials.apiKey?.value ?? key;
          system.specActions.download();
        },
      },
    },
  },
});

SwaggerUIBundle({
  url: "openapi.json",
  dom_id: "#reference",
  plugins: [reloadWithKey],
  tryItOutEnabled: true,
  validatorUrl: null,
  requestInterceptor(request) {
    if (request.loadSpec && key) request.headers.Authorization = `Bearer ${key}`;
    return request;
  },
});
