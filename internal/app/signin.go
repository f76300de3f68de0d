package app

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/net/http/httpguts"

	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/earn/signin/device"
)

// SignInSettings are the sign-in relay's.
type SignInSettings struct {
	Mode, Name               string
	Lifetime                 time.Duration
	Clients, Scopes, Headers []string
	UserRate, AddressRate    int
	DailyCap                 int64
	BuilderSignUp            bool
	DNSServer                string
}

// signInSecrets have the same names as in other relays of this kind, so that an app which moves here keeps its users' ids.
var signInSecrets = []string{"AUTH_AI_JWT_SECRET", "AUTH_AI_IDENTITY_SECRET", "AUTH_AI_CLOUD_MASTER_SECRET"}

func (s *SignInSettings) declare(f *pflag.FlagSet) {
	f.StringVar(&s.Mode, "signin", "off", "`MODE` of the sign-in relay: off, single (one app) or apps (registered ones)")
	f.StringVar(&s.Name, "signin-name", "", "`NAME` of the one app, for the consent page")
	DurationVar(f, &s.Lifetime, "signin-lifetime", 14*day, "how long a sign-in lasts")
	f.StringSliceVar(&s.Clients, "signin-client", nil, "`PROVIDER=ID` of your OAuth client at openai, xai or github, for its device flow")
	f.StringSliceVar(&s.Scopes, "signin-scope", nil, "`PROVIDER=SCOPE` to ask for in that flow")
	f.StringSliceVar(&s.Headers, "signin-header", nil, "`PROVIDER=NAME:VALUE` of a header to send to that vendor")
	f.IntVar(&s.UserRate, "signin-user-rate", 60, "most calls a minute by one user; 0 is no limit, and the default for single")
	f.IntVar(&s.AddressRate, "signin-address-rate", 600, "most calls a minute to one app from one address; 0 is no limit, and the default for single")
	f.Int64Var(&s.DailyCap, "signin-daily-cap", 5000, "most calls in a UTC day, with new sign-ins paused at 80%; 0 is no limit, and the default for single")
	f.BoolVar(&s.BuilderSignUp, "builder-signup", false, "let anyone with a GitHub account join as a builder of apps")
	f.StringVar(&s.DNSServer, "dns-server", "", "`HOST:PORT` to ask for origins' TXT records (default the system's)")
}

func (c *config) parseSignIn() {
	s := c.SignIn
	c.require(s.Mode == "off" || s.Mode == "single" || s.Mode == "apps", "signin", "it takes off, single or apps")
	c.require(!s.BuilderSignUp || s.Mode == "apps" && c.GitHubClientID != "", "builder-signup", "it needs --signin apps and --github-client-id")
	if s.Mode == "off" {
		return
	}
	c.require(s.Lifetime >= time.Second && s.Lifetime <= signin.MaxLifetime, "signin-lifetime", "it takes from 1s to 366 days, like 14d")
	c.require(s.UserRate >= 0 && s.AddressRate >= 0 && s.DailyCap >= 0, "signin-user-rate, signin-address-rate, signin-daily-cap", "they take a number from 0 up")
	_, _, err := net.SplitHostPort(s.DNSServer)
	c.require(s.DNSServer == "" || err == nil, "dns-server", "it takes HOST:PORT, like 127.0.0.1:53")
	c.egress.DNSServer = s.DNSServer

	r := &signin.Config{ManyApps: s.Mode == "apps", Name: cmp.Or(s.Name, os.Getenv("AUTH_AI_ORIGINATOR")), Lifetime: s.Lifetime}
	r.UserRate, r.AddressRate, r.DailyCap = limitOf(c, "signin-user-rate", s.UserRate), limitOf(c, "signin-address-rate", s.AddressRate), limitOf(c, "signin-daily-cap", s.DailyCap)
	if text := os.Getenv("AUTH_AI_CLOUD_DAILY_CAP"); text != "" && !c.flags.Changed("signin-daily-cap") {
		r.DailyCap, err = strconv.ParseInt(text, 10, 50)
		c.require(err == nil && r.DailyCap >= 0, "AUTH_AI_CLOUD_DAILY_CAP", "it takes a number from 0 up")
	}
	identity := signInSecrets[1]
	if r.ManyApps {
		identity = signInSecrets[2]
	}
	r.JWTSecret, r.IdentitySecret = c.hexSecret(signInSecrets[0]), c.hexSecret(identity)
	c.require(r.JWTSecret == nil || !bytes.Equal(r.JWTSecret, r.IdentitySecret), identity, "it must differ from "+signInSecrets[0])
	c.signIn = r
	c.parseVendors()
}

// limitOf returns a limit that protects apps from each other. A relay for a single app has no such limit, unless the operator set one.
func limitOf[N int | int64](c *config, setting string, value N) N {
	if c.SignIn.Mode == "single" && !c.flags.Changed(setting) {
		return 0
	}
	return value
}

func (c *config) hexSecret(name string) []byte {
	text, err := Secret(name)
	c.check(name, err)
	if text == "" {
		return nil
	}
	key, err := hex.DecodeString(text)
	c.require(err == nil && len(key) >= 32, name, "it takes at least 32 bytes as hex; make one with: openssl rand -hex 32")
	return key
}

func (c *config) parseVendors() {
	c.vendors = map[string]*device.Client{}
	for provider, variable := range map[string]string{"openai": "AUTH_AI_OPENAI_CODEX_CLIENT_ID", "xai": "AUTH_AI_XAI_CLIENT_ID", "github": "AUTH_AI_GITHUB_CLIENT_ID"} {
		id, err := Secret(variable)
		c.check(variable, err)
		c.vendors[provider] = &device.Client{ID: id, Header: http.Header{}}
	}
	if name := cmp.Or(os.Getenv("AUTH_AI_ORIGINATOR"), os.Getenv("AUTH_AI_CLOUD_ORIGINATOR")); name != "" {
		c.vendors["openai"].Header.Set("Originator", name)
	}
	each := func(setting string, pairs []string, take func(*device.Client, string) bool) {
		for _, pair := range pairs {
			provider, value, _ := strings.Cut(pair, "=")
			client := c.vendors[provider]
			c.require(client != nil && value != "" && take(client, value), setting, "it takes "+accepts(c.flags.Lookup(setting))+", for openai, xai or github")
		}
	}
	each("signin-client", c.SignIn.Clients, func(client *device.Client, id string) bool { client.ID = id; return true })
	each("signin-scope", c.SignIn.Scopes, func(client *device.Client, scopes string) bool {
		client.Scopes = append(client.Scopes, strings.Fields(scopes)...)
		return true
	})
	each("signin-header", c.SignIn.Headers, func(client *device.Client, header string) bool {
		name, value, ok := strings.Cut(header, ":")
		client.Header.Set(name, strings.TrimSpace(value))
		return ok && httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value)
	})
}

// openSignIn returns nil if the relay is off.
func (a *app) openSignIn(ctx context.Context) (*signin.Service, error) {
	if a.signIn == nil {
		return nil, nil
	}
	config := *a.signIn
	config.DB, config.Keys, config.Broker, config.LinkURL, config.Vendors = a.db, a.keys, a.broker, a.linkURL().String(), map[string]device.Vendor{}
	for provider, client := range a.vendors {
		client.HTTP = a.broker.Egress.HTTP(false)
		if client.ID != "" {
			config.Vendors[provider] = device.New(provider, *client)
		}
	}
	return signin.New(ctx, config)
}
