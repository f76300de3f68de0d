package cli

import (
	"maps"
	"net"
	"slices"
	"strings"
	"unicode"

	"github.com/keyvalet/keyvalet/internal/base/dburl"
)

// clientVariables lists, for each protocol, the inherited variables that have a real password or would lead a client past its listener.
var clientVariables = map[string][]string{
	dburl.Postgres: {
		"DATABASE_URL", "PGHOST", "PGHOSTADDR", "PGPORT", "PGUSER", "PGPASSWORD", "PGPASSFILE", "PGDATABASE", "PGSERVICE", "PGSSLMODE", "PGREQUIRESSL",
		"PGSSLROOTCERT", "PGSSLNEGOTIATION", "PGCHANNELBINDING", "PGREQUIREAUTH", "PGGSSENCMODE",
	},
	dburl.MySQL: {"DATABASE_URL", "MYSQL_HOST", "MYSQL_TCP_PORT", "MYSQL_UNIX_PORT", "MYSQL_PWD"},
	dburl.Redis: {"REDIS_URL", "REDISCLI_AUTH"},
}

// databaseVariables returns the variables that lead a program to its databases, and those that it must not inherit.
// Each database has a variable with its credential's id in the name. The usual names are set only where one database alone could be meant.
func databaseVariables(listeners []*listener) (set map[string]string, unset []string) {
	set = map[string]string{}
	alone := func(l *listener, same func(a, b string) bool) bool {
		return !slices.ContainsFunc(listeners, func(other *listener) bool { return other != l && same(l.Protocol, other.Protocol) })
	}
	for _, l := range listeners {
		if clientVariables[l.Protocol] == nil {
			continue
		}
		unset = append(unset, clientVariables[l.Protocol]...)
		name := urlVariable(l.Protocol)
		set[name+"_"+variableName(l.Credential)] = l.url()
		if alone(l, func(a, b string) bool { return urlVariable(a) == urlVariable(b) }) {
			set[name] = l.url()
		}
		if alone(l, func(a, b string) bool { return a == b }) {
			maps.Copy(set, l.ownVariables())
		}
	}
	return set, unset
}

func urlVariable(protocol string) string {
	if names := clientVariables[protocol]; names != nil {
		return names[0]
	}
	return ""
}

func variableName(id string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToUpper(r)
		}
		return '_'
	}, id)
}

// ownVariables returns those that the database's own client reads.
func (l *listener) ownVariables() map[string]string {
	host, port, _ := net.SplitHostPort(l.address()) // A listener's address has both.
	token := l.broker.token
	switch l.Protocol {
	case dburl.Postgres:
		set := map[string]string{"PGHOST": host, "PGPORT": port, "PGUSER": l.User, "PGPASSWORD": token, "PGSSLMODE": "disable"}
		if l.Database != "" {
			set["PGDATABASE"] = l.Database
		}
		return set
	case dburl.MySQL:
		return map[string]string{"MYSQL_HOST": host, "MYSQL_TCP_PORT": port, "MYSQL_PWD": token}
	}
	return map[string]string{"REDISCLI_AUTH": token}
}
