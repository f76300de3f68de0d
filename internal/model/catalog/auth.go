package catalog

// Auth says how a secret goes into a request. schemas/credential.schema.json describes each field; package inject checks and applies them.
type Auth struct {
	Type          string `json:"type"`
	HeaderName    string `json:"headerName,omitempty"`
	ValueTemplate string `json:"valueTemplate,omitempty"`
	ParamName     string `json:"paramName,omitempty"`

	Username string `json:"username,omitempty"`
	Password string `json:"password,omitempty"`
	// HostKey is the public key that an SSH host must have, as "TYPE BASE64".
	HostKey string `json:"hostKey,omitempty"`

	Headers        []HeaderTemplate `json:"headers,omitempty"`
	Params         []ParamTemplate  `json:"params,omitempty"`
	PrefixTemplate string           `json:"prefixTemplate,omitempty"`

	GrantType             string   `json:"grantType,omitempty"`
	TokenEndpoint         string   `json:"tokenEndpoint,omitempty"`
	AuthorizationEndpoint string   `json:"authorizationEndpoint,omitempty"`
	DeviceEndpoint        string   `json:"deviceEndpoint,omitempty"`
	ClientAuth            string   `json:"clientAuth,omitempty"`
	Scopes                []string `json:"scopes,omitempty"`

	Service string `json:"service,omitempty"`
	Region  string `json:"region,omitempty"`

	Algorithm       string `json:"algorithm,omitempty"`
	InputTemplate   string `json:"inputTemplate,omitempty"`
	TimestampHeader string `json:"timestampHeader,omitempty"`
}

// HeaderTemplate is one of several injected headers.
type HeaderTemplate struct {
	HeaderName    string `json:"headerName"`
	ValueTemplate string `json:"valueTemplate"`
}

// ParamTemplate is one of several injected query parameters.
type ParamTemplate struct {
	ParamName     string `json:"paramName"`
	ValueTemplate string `json:"valueTemplate"`
}
