package cli

import (
	"cmp"
	"encoding/json"
	"reflect"
	"strings"

	"github.com/spf13/pflag"

	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
)

// authFlags describe a strategy.
type authFlags struct {
	auth            catalog.Auth
	headers, params []string
}

func (f *authFlags) declareOAuth(flags *pflag.FlagSet) {
	flags.StringVar(&f.auth.TokenEndpoint, "token-endpoint", "", "oauth2: `URL` that gives tokens")
	flags.StringVar(&f.auth.AuthorizationEndpoint, "authorization-endpoint", "", "oauth2: `URL` at which a person gives consent")
	flags.StringVar(&f.auth.DeviceEndpoint, "device-endpoint", "", "oauth2: `URL` that gives device codes")
	flags.StringVar(&f.auth.ClientAuth, "client-auth", "", "oauth2: `WHERE` the client secret goes: basic (the default) or body")
}

func (f *authFlags) declare(flags *pflag.FlagSet) {
	flags.StringVar(&f.auth.Type, "auth-type", "", "`TYPE`: "+joined(inject.Types()))
	flags.StringVar(&f.auth.HeaderName, "header-name", "", "`NAME` of the header that carries the key or signature")
	flags.StringVar(&f.auth.ValueTemplate, "value-template", "", "its value, as a `TEMPLATE` like 'Bearer {{secret}}'")
	flags.StringVar(&f.auth.ParamName, "param-name", "", "query: `NAME` of the parameter that carries the key")
	flags.StringArrayVar(&f.headers, "auth-header", nil, "multi-header: one header, as `'NAME={{field}}'`")
	flags.StringArrayVar(&f.params, "auth-param", nil, "multi-query: one parameter, as `'NAME={{field}}'`")
	flags.StringVar(&f.auth.PrefixTemplate, "prefix-template", "", "path: a `TEMPLATE` like '/bot{{secret}}'")
	flags.StringVar(&f.auth.GrantType, "grant-type", "", "oauth2: `GRANT`, refresh_token (the default) or client_credentials")
	f.declareOAuth(flags)
	flags.StringSliceVar(&f.auth.Scopes, "scopes", nil, "oauth2, google-service-account: the `SCOPE`s to ask for")
	flags.StringVar(&f.auth.Service, "aws-service", "", "aws-sigv4: the service's signing `NAME`")
	flags.StringVar(&f.auth.Region, "aws-region", "", "aws-sigv4: the `REGION`, if the secret has none")
	flags.StringVar(&f.auth.Algorithm, "algorithm", "", "hmac: `HASH`, sha256 (the default), sha384, sha512 or sha1")
	flags.StringVar(&f.auth.InputTemplate, "input-template", "", "hmac: `TEMPLATE` of what is signed, like '{{timestamp}}.{{body}}'")
	flags.StringVar(&f.auth.TimestampHeader, "timestamp-header", "", "hmac: `NAME` of a header for the signed timestamp")
}

// build returns nil if no flag was given. Otherwise it lays the flags over the current auth or, if they change its type, over the provider's auth of that type.
func (f *authFlags) build(provider *catalog.Provider, current catalog.Auth) (*catalog.Auth, error) {
	given := f.auth
	for _, pair := range f.headers {
		name, template, _ := strings.Cut(pair, "=")
		given.Headers = append(given.Headers, catalog.HeaderTemplate{HeaderName: name, ValueTemplate: template})
	}
	for _, pair := range f.params {
		name, template, _ := strings.Cut(pair, "=")
		given.Params = append(given.Params, catalog.ParamTemplate{ParamName: name, ValueTemplate: template})
	}
	if reflect.ValueOf(given).IsZero() {
		return nil, nil
	}
	given.Type = cmp.Or(given.Type, when(given.ParamName != "", "query"), when(given.Headers != nil, "multi-header"), when(given.Params != nil, "multi-query"),
		when(given.PrefixTemplate != "", "path"), when(given.TokenEndpoint+given.AuthorizationEndpoint+given.DeviceEndpoint+given.GrantType != "", "oauth2"), current.Type, "header")
	if given.Type != current.Type {
		current, _ = provider.AuthOfType(given.Type)
	}
	if given.HeaderName != "" { // The old template does not fit another header.
		current.ValueTemplate = ""
	}
	merged := &catalog.Auth{}
	if err := json.Unmarshal([]byte(compact(current)), merged); err != nil {
		return nil, err
	}
	return merged, json.Unmarshal([]byte(compact(given)), merged)
}
