// Package dburl reads the URL of a database, in the forms in which hosts and frameworks hand it out.
// Its errors never quote the URL, which has a password in it.
package dburl

import (
	"cmp"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// The protocols that a URL can name.
const (
	Postgres = "postgres"
	MySQL    = "mysql"
	Redis    = "redis"
)

var (
	protocols = map[string]string{
		"postgres": Postgres, "postgresql": Postgres, "mysql": MySQL, "mysql2": MySQL, "mariadb": MySQL,
		"redis": Redis, "rediss": Redis, "valkey": Redis, "valkeys": Redis,
	}
	defaultPorts = map[string]string{Postgres: "5432", MySQL: "3306", Redis: "6379"}
)

// URL is an account at one database. It must not be printed.
type URL struct {
	Protocol string
	// Scheme is as it was written, with any jdbc: before it and any +driver after it.
	Scheme         string
	User, Password string
	// Host is normalised, and so has a port unless that is 443.
	Host     string
	Database string
	// Options has the query, without the parameters that name the account.
	Options url.Values
}

// unwrap removes the quotes that a URL has in a .env file.
func unwrap(text string) string {
	if text = strings.TrimSpace(text); len(text) > 1 && text[0] == text[len(text)-1] && strings.ContainsRune(`"'`, rune(text[0])) {
		return text[1 : len(text)-1]
	}
	return text
}

// ProtocolOf returns the protocol that a text's scheme names, or "" if it is not a database's URL.
func ProtocolOf(text string) string {
	scheme, _, isURL := strings.Cut(unwrap(text), "://")
	if !isURL {
		return ""
	}
	name, _, _ := strings.Cut(strings.TrimPrefix(strings.ToLower(scheme), "jdbc:"), "+")
	return protocols[name]
}

func malformed(why string) error {
	return fault.Invalid("the database's URL %s", why).Try("write it like postgres://USER:PASSWORD@HOST:5432/DATABASE, and percent-encode any of / ? # %% in the password")
}

// Parse reads a URL.
func Parse(text string) (_ *URL, err error) {
	u := &URL{Protocol: ProtocolOf(text)}
	if u.Protocol == "" {
		return nil, malformed("does not begin with postgres://, mysql://, redis:// or rediss://")
	}
	var rest string
	u.Scheme, rest, _ = strings.Cut(unwrap(text), "://")
	u.Scheme = strings.ToLower(u.Scheme)
	rest, query, _ := strings.Cut(rest, "?")
	authority, path, _ := strings.Cut(rest, "/")
	// An @ further on shows that a / or ? in the password has cut it short. Its first part must not be taken for a host.
	if at := strings.IndexByte(query, '@'); strings.Contains(path, "@") || at >= 0 && !strings.Contains(query[:at], "=") {
		return nil, malformed("has an @ after its host")
	}
	at := strings.LastIndexByte(authority, '@')
	user, password, _ := strings.Cut(authority[:max(at, 0)], ":")
	u.User, u.Password, u.Database = unescape(user), unescape(password), unescape(path)
	if u.Options, err = url.ParseQuery(query); err != nil {
		return nil, malformed("has options that cannot be read")
	}
	u.User, u.Password, u.Database = cmp.Or(u.take("user"), u.User), cmp.Or(u.take("password"), u.Password), cmp.Or(u.take("dbname"), u.Database)
	if err := u.setHost(authority[at+1:]); err != nil {
		return nil, err
	}
	if strings.ContainsAny(u.User+u.Password+u.Database, "\x00\r\n") {
		return nil, malformed("has a line break or a zero byte in it")
	}
	if u.User == "" && u.Protocol != Redis {
		return nil, malformed("names no user")
	}
	_, err = u.TLS()
	return u, err
}

// unescape leaves a text as it is if it has a % that begins no escape, as most drivers do.
func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

// take removes an option and returns its value.
func (u *URL) take(name string) string {
	value := u.Options.Get(name)
	u.Options.Del(name)
	return value
}

func (u *URL) setHost(authority string) (err error) {
	name, port, err := net.SplitHostPort(authority)
	if err != nil {
		name = strings.Trim(authority, "[]")
	}
	name, port = cmp.Or(u.take("host"), unescape(name)), cmp.Or(u.take("port"), port, defaultPorts[u.Protocol])
	switch {
	case strings.Contains(authority, ","):
		return fault.Invalid("the database's URL lists several hosts").Try("store one credential for each host")
	case name == "" || strings.HasPrefix(name, "/") || u.Options.Has("socket") || u.Options.Has("unix_socket") || u.Options.Has("hostaddr"):
		return fault.Invalid("the database's URL names no host, or a Unix socket").Try("give a host and port, like 127.0.0.1:%s", defaultPorts[u.Protocol])
	}
	if u.Host, err = egress.NormalizeHost(net.JoinHostPort(name, port)); err != nil {
		return malformed("has no valid host and port")
	}
	return nil
}

// As returns the URL of another account at the same database.
func (u *URL) As(user, password string) *URL {
	other := *u
	other.User, other.Password = user, password
	return &other
}

// StandIn is the part of a URL that a program may see. With a loopback address and a token, it makes the URL that the program gets.
type StandIn struct {
	Scheme   string `json:"scheme"`
	User     string `json:"user"`
	Database string `json:"database,omitempty"`
	// Options has those that are meant for the client, encoded as a query.
	Options string `json:"options,omitempty"`
}

// StandIn leaves out the password, the host, and the options for the connection to that host.
func (u *URL) StandIn() StandIn {
	options := url.Values{}
	for name, values := range u.Options {
		secret := func(word string) bool { return strings.Contains(strings.ToLower(name), word) }
		if !isTLSOption(name) && !slices.ContainsFunc([]string{"pass", "pwd", "secret", "token", "key", "auth"}, secret) {
			options[name] = values
		}
	}
	// Some drivers insist on TLS unless they are told otherwise, and the loopback listener has none.
	if u.Protocol == Postgres {
		options.Set("sslmode", "disable")
	}
	scheme, user := u.Scheme, u.User
	if u.Protocol == Redis {
		// Given no user, redis-cli would send an empty one.
		scheme, user = Redis, cmp.Or(user, "default")
	}
	// Not every driver reads + as a space.
	return StandIn{Scheme: scheme, User: user, Database: u.Database, Options: strings.ReplaceAll(options.Encode(), "+", "%20")}
}

// URL returns the URL for a program that reaches the database at the address, with the token as its password.
func (s StandIn) URL(address, token string) string {
	u := url.URL{Scheme: s.Scheme, Host: address, User: url.UserPassword(s.User, token), RawQuery: s.Options}
	if s.Database != "" {
		u.Path = "/" + s.Database
	}
	// JDBC's drivers take the account only from the query.
	if strings.HasPrefix(s.Scheme, "jdbc:") {
		account := url.Values{"user": {s.User}, "password": {token}}.Encode()
		u.User, u.RawQuery = nil, strings.TrimPrefix(s.Options+"&"+account, "&")
	}
	return u.String()
}
