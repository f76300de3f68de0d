package app

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/pflag"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

const defaultListen = "127.0.0.1:19790"

// Settings are the operator's choices, as they were written.
type Settings struct {
	DataDir                      string
	Listen, PublicURL            string
	AllowRemote                  bool
	TLSCert, TLSKey, TLSClientCA string
	TrustedProxies               []string
	ConnectTo, AllowUpstream     []string
	UpstreamCA, UpstreamProxy    string
	FileRoots                    []string
	DatabaseURL, RedisURL        string
	Keyring                      bool
	OIDCIssuer, OIDCClientID     string
	Entra                        struct{ Tenant, ClientID, Audience string }
	GitHubClientID               string
	LoginDomains                 []string
	SignIn                       SignInSettings
	Keeper                       KeeperSettings
	Notify                       NotifySettings
	Plane, MetricsListen         string
	LogRequests                  bool
	AuditRetention               int

	UpstreamTimeout, ConnectTimeout, ClientTimeout, ShutdownTimeout, AskTimeout time.Duration
	// OnDemand, if not zero, is how long a broker that a command started may be idle before it exits.
	OnDemand time.Duration

	flags *pflag.FlagSet
}

// Flags declares the settings. Each is also a KEYVALET_* variable and a key in config.toml.
func (s *Settings) Flags() *pflag.FlagSet {
	f := pflag.NewFlagSet("settings", pflag.ContinueOnError)
	f.StringVar(&s.Listen, "listen", defaultListen, "`HOST:PORT` that every door shares")
	f.BoolVar(&s.AllowRemote, "allow-remote", false, "serve other machines too; needs TLS or --trusted-proxy")
	f.StringVar(&s.Plane, "plane", planeAll, "`PLANE` to serve: all, data (no operator API or console) or control (no proxy)")
	f.StringVar(&s.MetricsListen, "metrics-listen", "", "`HOST:PORT` of a second listener, which serves /metrics without a token")
	f.BoolVar(&s.LogRequests, "log-requests", false, "log a line for each request, with its id, route and status")
	f.StringVar(&s.PublicURL, "public-url", "", "`URL` at which clients reach the broker (default from --listen)")
	f.StringVar(&s.TLSCert, "tls-cert", "", "PEM `FILE` with the certificate for HTTPS; reloaded when it changes")
	f.StringVar(&s.TLSKey, "tls-key", "", "PEM `FILE` with that certificate's key")
	f.StringVar(&s.TLSClientCA, "tls-client-ca", "", "PEM `FILE` with the roots that a client's certificate, if it shows one, must chain to")
	f.StringSliceVar(&s.TrustedProxies, "trusted-proxy", nil, "`CIDR` of a reverse proxy whose X-Forwarded-* headers count")
	f.StringSliceVar(&s.ConnectTo, "connect-to", nil, "`HOST:PORT:ADDR:PORT` as curl's; * matches any host")
	f.StringVar(&s.UpstreamCA, "upstream-ca", "", "PEM `FILE` with extra roots for upstream TLS")
	f.StringVar(&s.UpstreamProxy, "upstream-proxy", "", "`URL` of a company's outbound proxy")
	f.StringSliceVar(&s.AllowUpstream, "allow-upstream", nil, "`ORIGIN` that may be private, plain http or on another port; or a server, like postgres://HOST, for people's own credentials")
	f.StringArrayVar(&s.FileRoots, "file-root", nil, "another `DIR` that envelope file fields may read")
	f.StringVar(&s.DatabaseURL, "database-url", "", "postgres:// `URL` (default SQLite in the data folder)")
	f.StringVar(&s.RedisURL, "redis-url", "", "redis:// or rediss:// `URL` through which nodes share their rate windows")
	f.BoolVar(&s.Keyring, "keyring", true, "keep a new master key in the OS keyring if there is one, not in a file")
	f.StringVar(&s.OIDCIssuer, "oidc-issuer", "", "`URL` of the OpenID Connect provider with which people log in")
	f.StringVar(&s.OIDCClientID, "oidc-client-id", "", "client `ID` there; its secret is the operator secret oidc-client-secret")
	f.StringVar(&s.Entra.Tenant, "entra-tenant", "", "`ID` of the Microsoft Entra ID tenant whose people log in")
	f.StringVar(&s.Entra.ClientID, "entra-client-id", "", "client `ID` there; its secret is the operator secret entra-client-secret")
	f.StringVar(&s.Entra.Audience, "entra-audience", "", "App ID `URI` in v1 access tokens (default api://CLIENT_ID)")
	f.StringVar(&s.GitHubClientID, "github-client-id", "", "client `ID` for log-in with GitHub; its secret is the operator secret github-client-secret")
	f.StringSliceVar(&s.LoginDomains, "login-domain", nil, "`DOMAIN` whose verified email addresses may log in without having been added")
	s.SignIn.declare(f)
	s.Keeper.declare(f)
	s.Notify.declare(f)
	f.IntVar(&s.AuditRetention, "audit-retention", 13, "months for which audit entries are kept; 0 is for ever, and the default without --signin apps")
	DurationVar(f, &s.UpstreamTimeout, "upstream-timeout", 15*time.Minute, "how long a call may pass with no byte moving")
	DurationVar(f, &s.ConnectTimeout, "connect-timeout", 10*time.Second, "how long connecting to an upstream may take")
	DurationVar(f, &s.ClientTimeout, "client-timeout", time.Minute, "how long a client may stall while it sends or receives")
	DurationVar(f, &s.ShutdownTimeout, "shutdown-timeout", 30*time.Second, "how long calls under way may take to finish at a stop")
	DurationVar(f, &s.AskTimeout, "ask-timeout", 5*time.Minute, "how long a call under --ask waits for its owner")
	DurationVar(f, &s.OnDemand, "on-demand", 0, "exit after this long with no request and no live grant")
	s.flags = f
	return f
}

// mayHoldPassword lists the settings that may contain a password. They can also be read from a file, and no error quotes their values.
var mayHoldPassword = []string{"database-url", "redis-url", "upstream-proxy"}

func variableFor(setting string) string {
	return "KEYVALET_" + strings.ToUpper(strings.ReplaceAll(setting, "-", "_"))
}

// SecretVariables lists keyvalet's own variables that no child may inherit.
func SecretVariables() (names []string) {
	for _, setting := range append([]string{"master-key", "new-master-key", "operator-token", "token"}, mayHoldPassword...) {
		names = append(names, variableFor(setting), variableFor(setting)+"_FILE")
	}
	for _, name := range signInSecrets {
		names = append(names, name, name+"_FILE")
	}
	return names
}

// Secret returns the value of a variable, or of the file that NAME_FILE names.
func Secret(name string) (string, error) {
	value, file := os.Getenv(name), os.Getenv(name+"_FILE")
	if err := errors.Join(unresolved(name, value), unresolved(name+"_FILE", file)); err != nil {
		return "", err
	}
	if file == "" {
		return textfile.Value(value), nil
	}
	if value != "" {
		return "", fmt.Errorf("both %s and %s_FILE are set; keep one", name, name)
	}
	text, err := textfile.Read(file)
	if value = textfile.Value(text); err == nil && value == "" {
		err = errors.New("the file is empty")
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		// The path is left out of the error: it may be the secret itself, put in the wrong variable.
		err = pathErr.Err
	}
	if err != nil {
		return "", fmt.Errorf("%s_FILE must name a file that holds the value: %w", name, err)
	}
	if err := unresolved("the file in "+name+"_FILE", value); err != nil {
		return "", err
	}
	return value, nil
}

// DataDir returns the data folder: the flag's, the variable's, or the platform's.
func DataDir(flag string) (string, error) {
	if dir := cmp.Or(flag, os.Getenv("KEYVALET_DATA_DIR")); dir != "" {
		return filepath.Abs(dir)
	}
	base, err := os.Getenv("XDG_DATA_HOME"), error(nil)
	switch {
	case runtime.GOOS == "windows":
		base, err = os.UserCacheDir() // %LocalAppData%, which does not roam
	case runtime.GOOS == "darwin":
		base, err = os.UserConfigDir()
	case !filepath.IsAbs(base):
		base, err = os.UserHomeDir()
		base = filepath.Join(base, ".local", "share")
	}
	if err != nil {
		return "", fmt.Errorf("there is no home for the data folder (%w); give --data-dir", err)
	}
	return filepath.Join(base, "keyvalet"), nil
}

// load fills the settings that no flag has set: from the environment, and then from config.toml.
func (s *Settings) load() error {
	config, problems := s.readConfig()
	if err := s.findUnresolved(config); err != nil {
		return errors.Join(problems, err)
	}
	s.flags.VisitAll(func(f *pflag.Flag) {
		if f.Changed {
			return
		}
		source := variableFor(f.Name)
		value, err := os.Getenv(source), error(nil)
		if slices.Contains(mayHoldPassword, f.Name) {
			value, err = Secret(source)
		}
		values := []string{value}
		if value == "" {
			source, values = f.Name+" in config.toml", config[f.Name]
		} else if f.Name == "file-root" {
			values = filepath.SplitList(value)
		}
		_, isList := f.Value.(pflag.SliceValue)
		for _, value := range values {
			if s.flags.Set(f.Name, value) != nil || len(values) > 1 && !isList {
				err = fmt.Errorf("%s is not valid; it takes %s", source, accepts(f))
			}
		}
		problems = errors.Join(problems, err)
	})
	return problems
}

func accepts(f *pflag.Flag) string {
	switch f.Value.Type() {
	case "bool":
		return "true or false"
	case "int", "int64":
		return "a whole number"
	case "DURATION":
		return `a duration such as "30s", "10m" or "14d"`
	}
	form, _ := pflag.UnquoteUsage(f)
	return "one " + form
}

// readConfig returns the values of config.toml by setting, as a flag would get them. Keys may be written with - or _.
func (s *Settings) readConfig() (map[string][]string, error) {
	path := filepath.Join(s.DataDir, "config.toml")
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var parsed map[string]any
	if err := toml.Unmarshal([]byte(text), &parsed); err != nil {
		if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := syntax.Position()
			path = fmt.Sprintf("%s, line %d,", path, line)
		}
		return nil, fmt.Errorf(`%s is not valid TOML; write each setting once, as name = "value" with straight quotes`, path)
	}
	var known []string
	s.flags.VisitAll(func(f *pflag.Flag) { known = append(known, f.Name) })
	config := map[string][]string{}
	for _, key := range slices.Sorted(maps.Keys(parsed)) {
		name := strings.ReplaceAll(key, "_", "-")
		if !slices.Contains(known, name) {
			err = errors.Join(err, fmt.Errorf("%s: %q is not a setting; %sit takes %s", path, key, fault.Suggest(name, known), strings.Join(known, ", ")))
		}
		items, isList := parsed[key].([]any)
		if !isList {
			items = []any{parsed[key]}
		}
		for _, item := range items {
			config[name] = append(config[name], s.resolvePath(name, fmt.Sprint(item)))
		}
	}
	return config, err
}

// resolvePath makes a path in config.toml independent of the folder from which the broker is started.
func (s *Settings) resolvePath(setting, value string) string {
	if f := s.flags.Lookup(setting); f != nil && value != "" && !filepath.IsAbs(value) && (accepts(f) == "one FILE" || accepts(f) == "one DIR") {
		return filepath.Join(s.DataDir, value)
	}
	return value
}
