package pgproto

import (
	"cmp"
	"encoding/binary"
	"io"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// This file has the client's log-in.

const (
	// maxOpeningBytes is PostgreSQL's own limit on a first packet.
	maxOpeningBytes = 10000
	// A first packet has one of these codes, or else the version of the protocol.
	codeCancel = 80877102
	codeTLS    = 80877103
	codeGSS    = 80877104
)

// readOpening returns a *pgproto3.StartupMessage or a *pgproto3.CancelRequest. It declines encryption, since the listener is on loopback.
func readOpening(client *peer) (pgproto3.FrontendMessage, error) {
	// A client may ask for each of the two kinds of encryption first.
	for range 3 {
		var length uint32
		if err := binary.Read(client.in, binary.BigEndian, &length); err != nil {
			return nil, err
		}
		if length < 8 || length > maxOpeningBytes {
			break
		}
		body := make([]byte, length-4)
		if _, err := io.ReadFull(client.in, body); err != nil {
			return nil, err
		}
		code := binary.BigEndian.Uint32(body)
		if code != codeTLS && code != codeGSS {
			return decodeOpening(code, body)
		}
		if err := client.out.WriteByte('N'); err != nil {
			return nil, err
		}
	}
	return nil, malformed("the first packet")
}

func decodeOpening(code uint32, body []byte) (pgproto3.FrontendMessage, error) {
	if code == codeCancel {
		request := &pgproto3.CancelRequest{}
		if request.Decode(body) != nil {
			return nil, malformed("the request to cancel")
		}
		return request, nil
	}
	// The library knows only the present versions, and a client that asks for a later one is to be offered those.
	startup := &pgproto3.StartupMessage{}
	binary.BigEndian.PutUint32(body, pgproto3.ProtocolVersion30)
	if code>>16 != 3 || startup.Decode(body) != nil {
		return nil, malformed("the first packet")
	}
	startup.ProtocolVersion = code
	return startup, nil
}

// greeting is what a client that has proved itself asks for.
type greeting struct {
	version  uint32
	settings map[string]string
}

// greet asks for the token. It looks at the client's parameters only after that, so that its errors tell a stranger nothing.
func greet(client *peer, caller *connection.Caller, startup *pgproto3.StartupMessage) (*greeting, error) {
	version, err := negotiate(client, startup)
	if err != nil {
		return nil, err
	}
	if err := client.send(&pgproto3.AuthenticationCleartextPassword{}); err != nil {
		return nil, err
	}
	h, err := client.readHeader()
	if err != nil {
		return nil, err
	}
	password, err := client.peekBody(h)
	if err != nil {
		return nil, err
	}
	if h.kind != 'p' || !caller.IsToken(strings.TrimSuffix(string(password), "\x00")) {
		return nil, connection.ErrWrongPassword
	}
	if err := client.skipBody(h); err != nil {
		return nil, err
	}
	settings, err := checkParameters(startup.Parameters, caller.Credential)
	return &greeting{version, settings}, err
}

// negotiate settles on version 3.0 or 3.2, which differ only in the length of the cancel key, and declines all extensions.
func negotiate(client *peer, startup *pgproto3.StartupMessage) (uint32, error) {
	version := min(startup.ProtocolVersion, pgproto3.ProtocolVersion32)
	var extensions []string
	for name := range startup.Parameters {
		if strings.HasPrefix(name, "_pq_.") {
			extensions = append(extensions, name)
			delete(startup.Parameters, name)
		}
	}
	if version == startup.ProtocolVersion && extensions == nil {
		return version, nil
	}
	return version, client.send(&pgproto3.NegotiateProtocolVersion{NewestMinorProtocol: version, UnrecognizedOptions: extensions})
}

// checkParameters refuses another account or database than the credential's, and returns the settings to pass on.
func checkParameters(parameters map[string]string, credential *vault.Credential) (map[string]string, error) {
	stored, err := credential.Database(capabilityWrite)
	if err != nil {
		return nil, err
	}
	const hint = "use the URL that keyvalet gave; another one needs a credential of its own"
	if user := parameters["user"]; user == "" || user != stored.User && user != credential.Reader {
		return nil, fault.Policy("the credential is for the user %q, and no other can be chosen", stored.User).Try(hint)
	}
	database := cmp.Or(stored.Database, stored.User)
	if cmp.Or(parameters["database"], database) != database {
		return nil, fault.Policy("the credential is for the database %q, and no other can be chosen", database).Try(hint)
	}
	return settingsIn(parameters, stored.Options)
}

// allowedSettings may be given when connecting. Any account could change each of them with SET, and none changes who is logged in.
var allowedSettings = strings.Fields(`
	application_name client_encoding datestyle intervalstyle timezone search_path extra_float_digits bytea_output client_min_messages
	statement_timeout lock_timeout transaction_timeout idle_in_transaction_session_timeout idle_session_timeout
	default_transaction_isolation default_transaction_read_only default_transaction_deferrable standard_conforming_strings
	lc_monetary lc_numeric lc_time geqo jit plan_cache_mode row_security synchronous_commit work_mem maintenance_work_mem
	tcp_keepalives_idle tcp_keepalives_interval tcp_keepalives_count tcp_user_timeout`)

// settingsIn returns the settings among a client's parameters. own has the options of the stored URL, which the client's URL repeats.
func settingsIn(parameters map[string]string, own url.Values) (map[string]string, error) {
	asked := map[string]string{}
	if options := parameters["options"]; options != own.Get("options") {
		var err error
		if asked, err = parseOptions(strings.TrimPrefix(options, own.Get("options")+" ")); err != nil {
			return nil, err
		}
	}
	for name, value := range parameters {
		if name != "user" && name != "database" && name != "options" {
			asked[strings.ToLower(name)] = value
		}
	}
	settings := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(asked)) {
		value := asked[name]
		switch {
		case slices.Contains(allowedSettings, name):
			settings[name] = value
		case name == "replication":
			if !slices.Contains([]string{"false", "off", "no", "0"}, value) {
				return nil, fault.Policy("a connection for replication is refused").Try("use pg_dump or COPY")
			}
		case own.Has(name) && own.Get(name) == value:
			// Some drivers send on every option that they do not know, such as Prisma's schema. It is not meant for the server.
		default:
			return nil, fault.Policy("the setting %q cannot be given when connecting", fault.Clip(name, 64)).Try("connect without it, and then use SET")
		}
	}
	return settings, nil
}

// parseOptions reads the parameter "options", which is a command line for the server. Only -c NAME=VALUE and --NAME=VALUE are accepted.
func parseOptions(options string) (map[string]string, error) {
	// A backslash escapes a space or a backslash. A parameter has no zero byte, so that can stand for the escaped space.
	words := strings.Fields(strings.NewReplacer(`\\`, `\`, `\ `, "\x00").Replace(options))
	settings := map[string]string{}
	for i := 0; i < len(words); i++ {
		word := words[i]
		if word == "-c" && i+1 < len(words) {
			i++
			word += words[i]
		}
		name, value, hasValue := strings.Cut(strings.ReplaceAll(word, "\x00", " "), "=")
		if !hasValue || !strings.HasPrefix(name, "-c") && !strings.HasPrefix(name, "--") {
			return nil, fault.Policy("the parameter \"options\" may have only settings").Try("write each as -c NAME=VALUE")
		}
		settings[strings.ToLower(strings.ReplaceAll(name[2:], "-", "_"))] = value
	}
	return settings, nil
}
